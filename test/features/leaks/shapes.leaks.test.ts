import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect } from 'vitest'
import { leakReport } from '../../../src/features/leaks/commands/leaks.js'
import { lineWith, underTraffic } from '../../support/shapes.js'
import { test, until } from '../../support/world.js'

const ASKED_ONLY = { config: { JOBS_LEAK_WATCH: 'off' } }
const inSandbox = { area: 'sandbox', sandboxArea: 'heap', line: lineWith('interval(leaks') }

const SHAPES = [
  ['a native object', { app: 'bullmq', act: 'key' }, { area: 'native' }, /native/],
  ['a sandbox', { app: 'sandbox', act: 'interval' }, inSandbox, /in the sandbox \(heap\)/],
  ['a sandbox that is a thread', { app: 'threads', act: 'interval' }, inSandbox, /in the sandbox/],
  ["Bull's sandbox", { app: 'bull', act: 'interval' }, inSandbox, /in the sandbox/],
  [
    'one of two queues',
    { app: 'bullmq', act: 'memoized', naming: 'default' },
    { line: lineWith('function render'), library: 'lodash' },
    /default .*through lodash\) +(mail|images)/,
  ],
  [
    'a name with an id',
    { app: 'bullmq', act: 'typed', data: { entries: 32 }, naming: 'ids' },
    { area: 'buffers', line: lineWith('typed(leaks') },
    /-\* /,
  ],
  ['a route', { app: 'express', act: 'stream' }, { area: 'buffers', line: lineWith('stream.end(') }, /teams\/:team\//],
  [
    'a child process',
    { app: 'bullmq', act: 'child' },
    { program: 'cat', leaves: { processes: expect.closeTo(1, 0) } },
    /child processes \(cat\)/,
  ],
  [
    'sockets, files and timers',
    { app: 'bullmq', act: 'handles' },
    { leaves: { sockets: expect.closeTo(1, 0), files: expect.closeTo(1, 0), timers: expect.closeTo(1, 0) } },
    /socket.*file descriptor.*timer/,
  ],
]

/**
 * Watches until the stored windows are enough, and then presses Ctrl-C. A large heap on a busy machine affords too few
 * of them, and then the watch's own end tells. A line may take a second watch.
 */
function watchUntil(world, isEnough, needsLine) {
  const reports = []
  return until(async () => {
    const watch = world.command('leaks --watch 30s --json')
    let hasEnded = false
    void watch.ended.then(() => (hasEnded = true))
    await until(() => watch.output.stderr.includes('Watching'))
    const { windows } = await leakReport({ store: world.store }, [])
    await until(async () => {
      const found = await sleep(1000).then(() => leakReport({ store: world.store }, []))
      return hasEnded || (found.windows >= windows + 25 && isEnough(found))
    })
    watch.kill('SIGINT')
    const { json } = await watch.ended
    reports.push(json)
    return isEnough(json) && (!needsLine || json.suspects[0].line) && json
  }).catch((cause) => {
    throw new Error(`No watch found enough. They reported: ${JSON.stringify(reports)}`, { cause })
  })
}

describe.concurrent('jobs:leaks names the job that leaks in', () => {
  for (const [title, shape, says, shows] of SHAPES)
    test(title, async ({ world }) => {
      const { leaker } = await underTraffic(world, shape, ASKED_ONLY)
      // Other jobs' own timers make the first estimate of a count rough, so the watch goes on until it has settled.
      // A holder or a count of timers can also name the job before the byte counts show where its memory is.
      const leaves = Object.entries(says.leaves ?? {})
      const { suspects } = await watchUntil(
        world,
        ({ suspects: [top] }) =>
          top &&
          ['area', 'sandboxArea'].every((key) => top[key] === (says[key] ?? top[key])) &&
          leaves.every(([name, count]) => count.asymmetricMatch(top.leaves?.[name])),
        says.line,
      )
      expect(suspects).toMatchObject([{ ...leaker, ...says }])
      expect((await world.ok('leaks')).stdout).toMatch(shows)
    })
})

describe.concurrent('with no name to give', () => {
  test("a timer's leak is told with its rate and its line", async ({ world }) => {
    await underTraffic(world, { app: 'bullmq' }, { config: { JOBS_LEAK_WATCH: 'off', TIMER_KB: '300' } })
    const found = await watchUntil(world, ({ verdict }) => verdict === 'unattributed')
    expect(found).toMatchObject({
      verdict: 'unattributed',
      suspects: [],
      growth: [{ area: 'heap', line: lineWith('objects: (kb)') }],
    })
    expect((await world.ok('leaks')).stdout).toMatch(
      /grows by \d+ [MG]B an hour in the JavaScript heap, most of it allocated at test/,
    )
  })

  test('native memory that a thread keeps is told', async ({ world }) => {
    const { leaker } = await underTraffic(world, { app: 'threads', act: 'key', data: { kb: 1024 } }, ASKED_ONLY)
    const found = await watchUntil(world, ({ growth }) => growth.some(({ area }) => area === 'native'))
    // Only the array that holds the keys can name their job, once it has been followed for long enough.
    const held = [{ ...leaker, heldBy: expect.stringMatching(/^kept /) }]
    expect(found).toMatchObject(found.holders[0] ? { suspects: held } : { verdict: 'unattributed', suspects: [] })
  })

  test('a sandbox that grows is told with no watch, and gets no advice about allocators', async ({ world }) => {
    await underTraffic(world, { app: 'sandbox', act: 'listener', data: { kb: 2400 } }, ASKED_ONLY)
    const [{ advice }] = await until(async () => {
      const { json } = await world.ok('memory --json')
      return json[0]?.trend.kind === 'leak' && json[0].trend.area === 'sandbox' && json
    })
    expect(advice).toMatch(/sandbox/)
    await until(async () => (await world.ok('leaks --json')).json.growth.some(({ area }) => area === 'sandbox'))
  })
})
