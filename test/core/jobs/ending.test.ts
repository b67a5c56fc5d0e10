import { expect, test } from 'vitest'
import { endingOf } from '../../../src/core/jobs/ending.js'
import { RunningJobs } from '../../../src/core/jobs/running-jobs.js'
import { THROWN } from '../../fixtures/twin/thrown.mjs'

const [AGAIN, ONCE, CANNOT] = ['may run again', 'must not run twice', 'cannot go back']

/** The ending for each of those three. */
test.for([
  ['returned', 'did nothing', 'complete', 'complete', 'complete'],
  ['returned', 'is stopping', 'complete', 'complete', 'complete'],
  ['returned', 'aborted it', 'hand back', 'fail', 'fail'],
  ['returned', 'gave up on it', 'hand back', 'abandon', 'abandon'],
  ['returned', 'timed it out', 'fail', 'fail', 'fail'],
  ['threw', 'did nothing', 'fail', 'fail', 'fail'],
  ['threw', 'is stopping', 'hand back', 'fail', 'fail'],
  ['threw', 'aborted it', 'hand back', 'fail', 'fail'],
  ['threw', 'gave up on it', 'hand back', 'abandon', 'abandon'],
  ['refused a retry', 'is stopping', 'fail', 'fail', 'fail'],
  ['refused a retry', 'aborted it', 'fail', 'fail', 'fail'],
  ['postponed itself', 'did nothing', 'postpone', 'postpone', 'postpone'],
  ['postponed itself', 'aborted it', 'postpone', 'postpone', 'postpone'],
  ['postponed itself', 'timed it out', 'fail', 'fail', 'fail'],
  ['crashed', 'did nothing', 'hand back', 'fail', 'fail'],
  ['stopped', 'did nothing', 'hand back', 'hand back', 'fail'],
  ['stopped', 'gave up on it', 'hand back', 'hand back', 'abandon'],
  ['stopped', 'lost it', 'drop', 'drop', 'drop'],
  ['still runs', 'aborted it', 'none yet', 'none yet', 'none yet'],
  ['still runs', 'gave up on it', 'hand back', 'abandon', 'abandon'],
  ['still runs', 'timed it out', 'fail', 'fail', 'fail'],
  ['never started', 'is quiet', 'hand back', 'hand back', 'hand back'],
  ['never started', 'cannot run it alone yet', 'postpone', 'postpone', 'postpone'],
  ['never started', 'counted too many interruptions', 'set aside', 'set aside', 'set aside'],
])('code that %s, where the guard %s', ([code, guard, ...endings]) => {
  expect([AGAIN, ONCE, CANNOT].map((rerun) => endingOf(code, guard, rerun))).toEqual(endings)
})

function withBrokenListeners() {
  const broken = () => {
    throw new Error('broken')
  }
  const seen = []
  const onEnded = ([{ outcomes }]) => broken(seen.push(Object.keys(outcomes).find((outcome) => outcomes[outcome])))
  const listeners = { beforeFirst: broken, checkMemory: broken, onQuietActivity: broken, onHandBack: broken }
  const jobs = Object.assign(new RunningJobs({ ...listeners, onEnded, onFirstEnded() {}, onError() {} }), {
    quiet: 'for another reason',
  })
  return { seen, jobs, run: (job, work) => new Promise((resolve, reject) => jobs.run(job, { resolve, reject }, work)) }
}

test('a listener that throws changes no ending', async () => {
  const { jobs, seen, run } = withBrokenListeners()
  const fail = () => Promise.reject(new Error('its own'))
  expect(await run({ name: 'a' }, () => 7)).toBe(7)
  await expect(run({ name: 'b' }, fail)).rejects.toThrow('its own')
  jobs.noteStopSignal()
  await expect(run({ name: 'c', endings: { handBack: async () => true } }, fail)).rejects.toThrow('has taken')
  expect([seen, jobs.busy]).toEqual([['completed', 'failed', 'handed_back'], 0])
})

function revoked() {
  const { proxy, revoke } = Proxy.revocable({}, {})
  revoke()
  return proxy
}

test.concurrent.for(Object.entries({ ...THROWN, 'a revoked proxy': revoked }))(
  'a job that throws %s fails with just that',
  async ([, make], { expect }) => {
    const { jobs, run } = withBrokenListeners()
    const thrown = make()
    const job = { name: 'a', meaningOf: ({ message }) => message.nothing, endings: { handBack: async () => true } }
    const isSame = await run(job, () => Promise.reject(thrown)).catch((error) => error === thrown)
    expect([isSame, jobs.busy]).toEqual([true, 0])
  },
)
