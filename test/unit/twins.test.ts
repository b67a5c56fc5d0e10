// The twin suite's judge must be able to find each kind of fault.
import { expect, test } from 'vitest'
import { complaints } from '../support/twins.js'

const twin = (queue = {}, rest = {}) => ({
  queues: {
    q: {
      isOrdered: true,
      times: 1,
      started: ['held', 'a', 'b'],
      finished: ['held', 'a', 'b'],
      handBacks: 0,
      leftActive: 0,
      lostReasons: [],
      ...queue,
    },
  },
  ...rest,
})

test.for([
  [twin(), []],
  [twin({ started: ['held', 'held', 'a', 'b'], handBacks: 1 }), []],
  [twin({ started: ['held', 'held', 'a', 'b'] }), ['q: ran "held" 2 times']],
  [twin({ finished: ['held', 'a'] }), ['q: finished "b" less often']],
  [twin({ started: ['held', 'b', 'a'] }), ['q: ran in the order held, b, a']],
  [twin({ leftActive: 1 }), ['q: left a job active']],
  [twin({ lostReasons: ['no disk'] }), ['q: lost the reason "no disk"']],
  [twin({}, { cutOwnShutdown: true }), ["did not finish the app's own shutdown"]],
])('twins are compared (%#)', ([guarded, found]) => {
  expect(complaints(guarded, twin())).toEqual(found)
})
