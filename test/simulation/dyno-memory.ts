// One dyno's memory on a virtual clock, with the throttle's own planner deciding which job starts.
import { MB } from '../../src/base/text.js'
import { Planner } from '../../src/features/throttle/planner.js'

export const QUOTA = 512 * MB
const BOOT = 90 * MB
const STEP_MS = 5
const NO_OTHERS = {
  expectedBytes: 0,
  runningBytes: 0,
  passingBytes: 0,
  isWatching: false,
  changedAt: 0,
  growsUntil: 0,
  endsBy: 0,
}

/**
 * A job waits for `waitMs`, grows to `mb` in `growMs`, and holds that for `holdMs`, or until the job `awaits` has started.
 * In the heap it leaves garbage. `loadsMb` stays after its name's first run, and `leaksMb` after each.
 * `steps` are rises that no job causes.
 */
const DEFAULTS = { name: 'job', queue: 'work', atMs: 0, waitMs: 0, mb: 0, growMs: 100, holdMs: 200, area: 'children' }

export function playJobs(given, { slots = 10, heapLimitMb = 4096, learned = new Map(), steps = [] } = {}) {
  const jobs = given.map((job, id) => ({ ...DEFAULTS, ...job, id })).sort((a, b) => a.atMs - b.atMs)
  const queues = [...new Set(jobs.map(({ queue }) => queue))]
  const result = { kills: 0, mostAtOnce: 0, mostHeapMb: 0, idleMs: 0, startedAt: [], learned, ms: 0 }
  let [waiting, running, now] = [jobs, [], 0]
  let planner, kept, garbage, loaded, verdicts

  function boot() {
    ;[kept, garbage, loaded, verdicts] = [0, 0, new Set(), new Map()]
    planner = new Planner(QUOTA, read())
    for (const [key, peaks] of learned) planner.kinds.of(JSON.parse(key)).know(peaks)
  }
  const remember = ({ name, queue, peaks }) => learned.set(JSON.stringify({ name, queue }), peaks)
  const bytesOf = ({ job, startedAt }) =>
    job.mb * MB * Math.min(1, Math.max(0, (now - startedAt - job.waitMs) / job.growMs))
  const inArea = (area) => running.reduce((sum, run) => sum + (run.job.area === area ? bytesOf(run) : 0), 0)
  function read() {
    const [heapBytes, childBytes] = [inArea('heap') + garbage, inArea('children')]
    return { bytes: BOOT + kept + heapBytes + childBytes + inArea('other'), heapBytes, childBytes }
  }
  const look = () => planner.look(read(), { allRuns: () => running, turnover: 0 }, now)

  function kill() {
    result.kills++
    const words = running.map(({ job, startedAt }) => ({ ...job, ageMs: (now - startedAt) / 2 }))
    const byName = words.filter((word, index) => words.findIndex(({ name }) => name === word.name) === index)
    for (const word of byName) word.runs = words.filter(({ name }) => name === word.name).length
    ;[waiting, running] = [[...running.map(({ job }) => job), ...waiting], []]
    boot()
    planner.learnFromKill(byName, planner.sizes.lineBytes - BOOT).forEach(remember)
  }

  function endJobs() {
    const hasEnded = ({ job, startedAt }) =>
      now - startedAt >= job.waitMs + (job.mb ? job.growMs : 0) + job.holdMs &&
      (job.awaits === undefined || result.startedAt[job.awaits] !== undefined)
    for (const run of running.filter(hasEnded)) {
      if (run.job.area === 'heap') garbage += bytesOf(run)
      kept += (run.job.leaksMb ?? 0) * MB
      running = running.filter((other) => other !== run)
      look()
      const kind = planner.end(run, now)
      if (kind) remember(kind)
    }
  }

  function mayStart(job) {
    if (planner.kinds.of(job).isLight) return true
    const others = [...verdicts].slice(0, verdicts.has(job) ? [...verdicts.keys()].indexOf(job) : undefined)
    const ahead = others.filter(([, verdict]) => verdict !== 'watch')
    const aheadBytes = Math.max(0, ...ahead.map(([other]) => planner.needOf(planner.kinds.of(other))))
    const heap = { heapLimitBytes: heapLimitMb * MB, restingHeapBytes: 0 }
    const verdict = planner.ask(job, { others: NO_OTHERS, aheadBytes, ...heap, mayCollect: () => garbage > 0 }, now)
    if (verdict === 'collect') {
      garbage = 0
      look()
      return mayStart(job)
    }
    if (verdict === 'start anyway') planner.noteStuck(now)
    verdicts.set(job, verdict)
    return verdict.startsWith('start') && verdicts.delete(job)
  }

  function startJobs(queue) {
    while (running.filter(({ job }) => job.queue === queue).length < slots) {
      const job = waiting.find((one) => one.queue === queue && one.atMs <= now)
      if (!job || !mayStart(job)) return
      const run = { job, startedAt: now }
      ;[waiting, running] = [waiting.filter((other) => other !== job), [...running, run]]
      if (!planner.kinds.of(job).isLight) planner.start(run, now)
      if (!loaded.has(job.name)) kept += (job.loadsMb ?? 0) * MB
      loaded.add(job.name)
      result.startedAt[job.id] = now
    }
  }

  for (boot(); waiting.length + running.length > 0 && result.kills < 5 && now < 400_000; now += STEP_MS) {
    if (read().bytes > QUOTA) kill()
    for (const { atMs, mb } of steps) if (atMs === now) kept += mb * MB
    const before = running
    if (now % 25 === 0) look()
    endJobs()
    if (now % 25 === 0 || running !== before) queues.forEach(startJobs)
    if (now % 25 === 0 && running.length === 0 && waiting.some(({ atMs }) => atMs <= now)) result.idleMs += STEP_MS
    result.mostAtOnce = Math.max(result.mostAtOnce, running.length)
    result.mostHeapMb = Math.max(result.mostHeapMb, inArea('heap') / MB)
  }
  return { ...result, ms: now, left: waiting.length + running.length, planner }
}
