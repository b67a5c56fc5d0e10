// What counts as memory. Each story that expects no restart ends with one that is due, to show that the check was on.
import { existsSync, mkdirSync, renameSync, writeFileSync } from 'node:fs'
import { dirname } from 'node:path'
import { describe, expect } from 'vitest'
import { isRunning } from '../../../src/machine/processes.js'
import { programs } from '../../support/optional.js'
import { BIN, LIMIT, ROOT, test, until, WORKER } from '../../support/world.js'

const MB = 2 ** 20
const hasProc = existsSync('/proc/self/smaps_rollup')
const managed = (flags = '') => ({ processes: { worker: `node ${BIN} run ${flags} test/fixtures/unguarded.cjs` } })

/** Asking makes each process read its memory, and a job's end makes it decide. */
async function staysAtWork(world) {
  for (const _ of [1, 2]) {
    await world.ok('ps')
    await world.work()
  }
  expect(world.lines({ event: /restart|recycle|over-from-boot/ })).toEqual([])
}

describe.concurrent.skipIf(!hasProc)('shared pages count once', () => {
  test.skipIf(!programs.Chromium)('in Chromium', async ({ world }) => {
    await world.withWorkers(1, { MAX_RSS: '85%', TMPDIR: world.folder })
    await world.work({ browse: programs.Chromium })
    await staysAtWork(world)
    await world.running({ leakMb: 600 })
    await world.saw({ event: 'restart' })
  })

  test('in sandboxes', async ({ world }) => {
    await world.withWorkers(1, { MAX_RSS: '200MB', SANDBOX: '1' })
    for (let sandbox = 0; sandbox < 5; sandbox++) await world.running({ gate: 'all' })
    world.open('all')
    await staysAtWork(world)
    await world.running({ leakMb: 200 })
    await world.saw({ event: 'restart' })
  })

  for (const [whom, plan] of [
    ['siblings', { processes: { worker: `${WORKER} & ${WORKER} & ${WORKER} & wait; wait` } }],
    ["a manager's children", managed('-n 3')],
  ]) {
    test(`among ${whom}, under a percentage`, async ({ world }) => {
      await world.withWorkers(1, { MAX_RSS: '21%' }, { ...plan, each: 3 })
      await staysAtWork(world)
      await world.running({ leakMb: 120 })
      await world.saw({ event: /restart|recycle/ })
    })
  }
})

describe.concurrent.skipIf(!hasProc)('a process that a job leaves behind', () => {
  async function helpers(world, ...forms) {
    const earlier = world.lines({ app: 'helper' }).length
    for (const helper of forms) await world.work({ helper })
    await world.saw({ app: 'helper' }, earlier + forms.length)
    const pids = world
      .lines({ app: 'helper' })
      .slice(earlier)
      .map(({ helper }) => helper)
    world.cleanUps.push(() => pids.filter(isRunning).map((pid) => process.kill(pid, 'SIGKILL')))
    return pids
  }

  test('counts though its parent has ended', async ({ world }) => {
    await world.withWorkers(1, LIMIT)
    await helpers(world, { how: 'orphan', mb: 150 })
    expect(await world.saw({ event: 'restart' })).toMatchObject({ cause: 'memory' })
  })

  test("ends with its child's recycle, and a sibling's lives on", async ({ world }) => {
    await world.withWorkers(1, { MAX_RSS: '220MB', QUEUE: 'own' }, { ...managed('-n 2'), each: 2 })
    await world.work({ helper: { how: 'orphan' } }, { queue: world.queueNamed('work-1') })
    const { helper: siblings } = await world.saw({ app: 'helper' })
    world.queue = world.queueNamed('work-0')
    const pids = await helpers(world, { how: 'child' }, { how: 'orphan' }, { how: 'deaf', mb: 170 })
    await world.saw({ event: 'recycle' })
    await until(() => !pids.some(isRunning))
    expect([isRunning(siblings), world.calls()]).toEqual([true, []])
  })

  test('restarts the dyno where nothing tells which child left it', async ({ world }) => {
    await world.withWorkers(1, LIMIT, managed())
    const [pid] = await helpers(world, { how: 'orphan', mb: 150, env: {} })
    await world.heroku.boots[0].exited
    expect([world.calls().length, world.lines({ event: 'recycle' })]).toEqual([1, []])
    await until(() => !isRunning(pid))
  })

  test('ends when its child is killed', async ({ world }) => {
    await world.withWorkers(1, {}, managed())
    const pids = await helpers(world, { how: 'child' }, { how: 'orphan' })
    process.kill(world.lines({ app: 'helper' })[0].pid, 'SIGKILL')
    await until(() => !pids.some(isRunning))
    await world.work()
  })
})

describe.concurrent.skipIf(!hasProc)('with no figure from a cgroup, a percentage counts a sidecar', () => {
  const SIDECAR = 'node test/fixtures/sidecar.cjs $GATES/$DYNO 380'
  for (const [how, worker] of [
    ['beside the worker', `${SIDECAR} & ${WORKER}`],
    ['with an environment of its own', `env -i $(command -v node) ${SIDECAR.slice(5)} & ${WORKER}`],
    ['whose parent has ended, beside the manager', `(${SIDECAR} &); ${managed().processes.worker}`],
  ]) {
    test(`${how}, and not that of another dyno`, async ({ world }) => {
      await world.withWorkers(2, { MAX_RSS: '85%' }, { quotaMb: 512, processes: { worker } })
      await staysAtWork(world)
      world.open('worker.1')
      await world.saw({ dyno: 'worker.1', msg: /uses [45]\d\d MB in all, over MAX_RSS \(435 MB\)/ })
      expect(world.lines({ dyno: 'worker.2', msg: /over MAX_RSS/ })).toEqual([])
    })
  }
})

describe.concurrent("the cgroup's own figure", () => {
  const VERSIONS = {
    1: (limit, used, cached) => ({
      'memory/memory.limit_in_bytes': limit,
      'memory/memory.stat': `rss 1\ntotal_cache ${cached}\ntotal_rss ${used / 2}\ntotal_swap ${used / 2}\n`,
    }),
    2: (limit, used, cached) => ({
      'memory.max': limit,
      'memory.stat': `anon ${used / 2}\nfile ${cached}\nanon_thp 1\n`,
      'memory.swap.current': used / 2,
    }),
  }
  const config = { MAX_RSS: '85%', NODE_OPTIONS: `--require ${ROOT}/test/fixtures/cgroup.cjs` }

  function show(world, version, ...megabytes) {
    for (const [name, text] of Object.entries(VERSIONS[version](...megabytes.map((mb) => mb * MB)))) {
      const file = `${world.folder}/cgroup/${name}`
      mkdirSync(dirname(file), { recursive: true })
      writeFileSync(`${file}.new`, String(text))
      renameSync(`${file}.new`, file)
    }
  }

  for (const [version, plan] of [
    [1, {}],
    [2, managed()],
  ]) {
    test(`of version ${version} counts with swap and without the disk cache`, async ({ world }) => {
      show(world, version, 1024, 200, 800)
      await world.withWorkers(1, config, plan)
      await staysAtWork(world)
      show(world, version, 1024, 900, 0)
      await world.saw(/uses 9\d\d MB in all, over MAX_RSS \(870 MB\)\. Restarting/)
    })
  }

  test("is passed over where its limit is not the dyno's quota", async ({ world }) => {
    show(world, 2, 8192, 200, 0)
    await world.withWorkers(1, config)
    await world.work()
    show(world, 2, 8192, 5000, 0)
    await staysAtWork(world)
  })
})

describe.concurrent('the heap of a 512 MB dyno', () => {
  const SMALL = { quotaMb: 512, processes: { worker: WORKER.replace('node', 'node --max-heap-size=259') } }

  test('may hold 184 MB, and restarts in turns if it goes on growing', async ({ world }) => {
    await world.withWorkers(2, { MAX_RSS: '85%', QUEUE: 'own' }, SMALL)
    const old = world.heroku.dynos
    const queues = old.map(({ name }) => world.queueNamed(name))
    const growTo = (heapToMb) => Promise.all(queues.map((queue) => world.work({ heapToMb }, { queue })))
    await growTo(184)
    world.queue = queues[0]
    await staysAtWork(world)

    await Promise.all(queues.map((queue) => world.running({ gate: 'long' }, { queue })))
    await growTo(204)
    await staysAtWork(world)
    // A busy machine may have afforded no collection at 204 MB. Growth then counts from the next size that V8 tells.
    const growUntilNoticed = async (queue) => {
      const isNoticed = () => world.lines({ dyno: queue.name, event: /^(restart|waiting)$/ }).length > 0
      for (let heapToMb = 218; !isNoticed(); heapToMb++) {
        const job = await queue.add('job', { heapToMb })
        await until(async () => isNoticed() || job.isCompleted())
        await world.ok('ps')
      }
    }
    await Promise.all(queues.map(growUntilNoticed))
    await world.saw(/has a heap of \d+ MB, near V8's limit \(256 MB\)\. Restarting/)
    // Only a heap that was noticed that late, or has grown too full to be collected, may skip its turn.
    const isFull = (dyno) => world.lines({ dyno, event: 'skipped', msg: /too close to V8's limit/ }).length > 0
    const inTurn = world
      .lines({ event: 'restart' })
      .filter(({ dyno, bytes, limitBytes }) => bytes < 0.92 * limitBytes && !isFull(dyno))
    expect(inTurn.length).toBeLessThan(2)
    if (world.lines({ event: 'skipped' }).length === 0) await world.saw({ event: 'waiting' })
    world.open('long')
    await Promise.all(old.map(({ exited }) => exited))
    expect(old.map(({ exit }) => exit)).toEqual([0, 0])
  })

  for (const [how, options] of [
    ['', {}],
    [', and no collection is affordable', { lockDuration: 1500, stalledInterval: 500, maxStalledCount: 100 }],
  ]) {
    test(`restarts before V8 crashes, though it fills within a second${how}`, async ({ world }) => {
      await world.withWorkers(1, { MAX_RSS: '85%', WORKER_OPTIONS: JSON.stringify(options) }, SMALL)
      await world.work({ heapToMb: 184 })
      const steps = Array.from({ length: 20 }, (_, step) => ({
        name: 'job',
        data: { heapToMb: 188 + 4 * step, ms: 30 },
      }))
      await world.queue.addBulk(steps)
      await world.heroku.boots[0].exited
      expect([world.heroku.boots[0].exit, world.lines({ event: 'restart' })[0]?.cause]).toEqual([0, 'heap'])
    })
  }

  test('is said to come before MAX_RSS, until Node has the flag that the doctor gives', async ({ world }) => {
    await world.withWorkers(1, { MAX_RSS: '85%' }, SMALL)
    const notice = /V8's heap limit \(256 MB\) comes before MAX_RSS/
    const said = async () => [
      world.lines({ event: 'boot' }).at(-1).msg,
      (await world.ok('ps')).stdout,
      (await world.cli('doctor')).stdout,
    ]
    const before = await said()
    expect(before).toEqual(Array(3).fill(expect.stringMatching(notice)))

    const [flag] = /--max-old-space-size=\d+/.exec(before[2])
    expect(flag).toBe('--max-old-space-size=435')
    await world.heroku.setConfig({ NODE_OPTIONS: flag })
    await Promise.all([world.heroku.boots[0].exited, world.saw({ event: 'boot' }, 2)])
    await world.registered(1)
    expect((await said()).join()).not.toMatch(/V8/)
  })
})
