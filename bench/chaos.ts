// `npm run chaos [-- --jobs N --seed N]`: jobs on four dynos under random faults, with the guard and without.
// `--million` is one long run of short jobs, guarded, under all faults.
// `--simulate [--schedules N]` runs the restart on a virtual clock instead, with no processes.
// `--twins [--scenarios N]` plays generated stories to a guarded and a bare twin, on each queue library.
import { spawnSync } from 'node:child_process'
import { appendFileSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { Queue } from 'bullmq'
import type { Dyno } from '../simulator/dyno.js'
import { ignore, sleep, stayAlive, until } from '../src/base/time.js'
import { listJobs } from '../src/features/failed-jobs/sets.js'
import { readLedger } from './ledger.js'
import { simulate } from './simulate.js'
import { APART, onStage, type Stage, seeded } from './support.js'

const DYNOS = 4
const FAULT_MS = 1500
const BACKLOG = 10_000
const ITEMS = { items: 500, ms: 10 }
/** Redis stops by SIGKILL too, so it writes each change to its log before it answers. */
const PERSISTENCE = ['--appendonly', 'yes', '--appendfsync', 'always']

type Fault = (stage: Stage, dyno: Dyno, pick: (n: number) => number) => unknown

const GRACEFUL: Record<string, Fault> = {
  SIGTERM: ({ heroku }, dyno) => heroku.restart(dyno),
  'API fault': ({ heroku }, _, pick) =>
    heroku.api.faults.push({ on: /^DELETE/, kind: ([429, 503, 'lose reply'] as const)[pick(3)] ?? 500 }),
}

const VIOLENT: Record<string, Fault> = {
  SIGKILL: ({ heroku }, dyno) => {
    dyno.signal('SIGKILL')
    appendFileSync(heroku.config.LEDGER ?? '', `dead ${dyno.pid}\n`)
  },
  'Redis restart': ({ server }) => server.down().then(() => server.up()),
  'cut connections': ({ redis }) =>
    Promise.all(['pubsub', 'normal'].map((type) => redis.call('CLIENT', 'KILL', 'TYPE', type).catch(ignore))),
  'stopped beside its replacement': async ({ heroku }, dyno) => {
    dyno.signal('SIGSTOP')
    await heroku.restart(dyno)
    await sleep(1500)
    dyno.signal('SIGCONT')
  },
}

interface Run {
  jobs: number
  seed: number
  isGuarded: boolean
  isViolent: boolean
  isLong?: boolean
}

/** By its id, so that adding it again after a lost reply adds nothing. */
function jobOf(n: number, { jobs, isGuarded, isViolent, isLong }: Run, pick: (n: number) => number) {
  const opts = { jobId: `job-${n}`, removeOnComplete: true }
  const ms = isLong ? 10 + pick(70) : 100 + pick(600)
  if (isGuarded && n % Math.ceil(jobs / (isLong ? 100 : 5)) === 1) return { name: 'items', data: ITEMS, opts }
  const isPoison = isViolent && n % (isLong ? 100_000 : 5000) === 500
  return { name: isPoison ? 'poison' : 'healthy', data: { ms }, opts }
}

async function play(run: Run): Promise<Record<string, number>> {
  const folder = mkdtempSync(join(tmpdir(), 'heroku-jobs-chaos-'))
  const ledger = join(folder, 'ledger')
  writeFileSync(ledger, '')
  const config = {
    LEDGER: ledger,
    GUARD: run.isGuarded ? '1' : '',
    LEAK_KB: run.isLong ? '8' : '400',
    LOCK_MS: run.isLong ? '15000' : '6000',
    MAX_RSS: '150MB',
    JOBS_QUICK_RESTART_TIME: '0',
  }
  const plan = { processes: { worker: `${APART} node bench/apps/chaos.mjs` }, coolOffMs: 10, quotaMb: 2048, config }
  return onStage(plan, (stage) => playOn(stage, run, ledger), PERSISTENCE).finally(() =>
    rmSync(folder, { recursive: true, force: true }),
  )
}

async function playOn(stage: Stage, run: Run, ledger: string): Promise<Record<string, number>> {
  const { jobs, isGuarded, isViolent } = run
  const { heroku } = stage
  const [forJobs, random] = [seeded(run.seed), seeded(run.seed + 1)]
  const pick = (n: number): number => Math.floor(random() * n)
  const queue = new Queue('work', { connection: stage.redis }).on('error', ignore)
  const backlog = (): Promise<number> => queue.getWaitingCount().catch(() => BACKLOG)
  const withItems = new Set<string>()
  let added = 0
  const topUp = async (): Promise<void> => {
    while (added < jobs && (await backlog()) < BACKLOG) {
      const length = Math.min(1000, jobs - added)
      const batch = Array.from({ length }, () => jobOf(added++, run, (n) => Math.floor(forJobs() * n)))
      for (const { name, opts } of batch) if (name === 'items') withItems.add(opts.jobId)
      await until(() => queue.addBulk(batch).then(Boolean, () => false), { everyMs: 250 })
    }
  }
  await topUp()
  await heroku.scale('worker', DYNOS)

  // Faults go on while there is a backlog. Then what is left gets time to end.
  const kinds = Object.values(isViolent ? { ...GRACEFUL, ...VIOLENT } : GRACEFUL)
  let order: Fault[] = []
  let faults = 0
  for (; added < jobs || (await backlog()) > DYNOS * 25; faults++) {
    await Promise.all([sleep(FAULT_MS * (0.5 + random())), topUp()])
    if (order.length === 0) order = [...kinds]
    await order.splice(pick(order.length), 1)[0]?.(stage, heroku.dynos[pick(DYNOS)] as Dyno, pick)
  }
  const left = (): Promise<number> => queue.getJobCountByTypes('waiting', 'active', 'delayed').catch(() => 1)
  await until(async () => (await left()) === 0, { timeoutMs: 180_000, everyMs: 250 })

  const { ended, startedTwice, overlapping, items } = await readLedger(ledger)
  await until(() => stage.fleet.store.isUp, { timeoutMs: 10_000 })
  const setAside = isGuarded ? await listJobs(stage.fleet, 'interrupted', {}, jobs) : []
  const failed = (await queue.getFailed()).filter(({ id }) => !setAside.some((job) => job.id === id))
  for (const { id = '' } of [...setAside, ...failed, ...(await queue.getJobs(['waiting', 'active', 'delayed']))])
    ended.delete(id)
  const healthy = (all: { name: string }[]): number => all.filter(({ name }) => name !== 'poison').length
  return {
    faults,
    done: ended.size,
    'poison stopped': setAside.length + failed.length - healthy(setAside) - healthy(failed),
    'healthy set aside': healthy(setAside),
    'healthy failed': healthy(failed),
    lost: jobs - ended.size - setAside.length - failed.length,
    'run twice': [...startedTwice].filter((id) => !withItems.has(id)).length,
    'twice at once': overlapping.size,
    'items lost': withItems.size * ITEMS.items - items.done,
    'items twice': items.repeats,
    boots: heroku.boots.length,
    'returned at once': heroku.logs.lines.reduce(
      (sum, { message }) => sum + Number(/"returned":(\d+)/.exec(message)?.[1] ?? 0),
      0,
    ),
  }
}

/** Returns the exit code. */
function playTwins(scenarios: number, seed: number): number {
  const words = ['node_modules/vitest/vitest.mjs', 'run', '--mode', 'twins', '--reporter', 'verbose', 'twins/generated']
  const env = { ...process.env, TWINS: String(scenarios), TWINS_SEED: String(seed) }
  return spawnSync(process.execPath, words, { cwd: join(__dirname, '..'), stdio: 'inherit', env }).status ?? 1
}

async function main(): Promise<void> {
  const { values } = parseArgs({
    options: {
      jobs: { type: 'string' },
      seed: { type: 'string', default: '1' },
      simulate: { type: 'boolean' },
      schedules: { type: 'string', default: '1000000' },
      twins: { type: 'boolean' },
      scenarios: { type: 'string', default: '5000' },
      million: { type: 'boolean' },
      'ours-only': { type: 'boolean' },
    },
  })
  const isLong = values.million
  const [jobs, seed] = [Number(values.jobs ?? (isLong ? 1_000_000 : 10_000)), Number(values.seed)]
  const [schedules, scenarios] = [Number(values.schedules), Number(values.scenarios)]
  if (!(jobs > 0 && schedules > 0 && scenarios > 0 && Number.isInteger(seed)))
    throw new Error('--jobs, --schedules, --scenarios and --seed take whole numbers.')
  if (values.simulate) process.exit((await simulate(schedules, seed)) ? 0 : 1)
  if (values.twins) process.exit(playTwins(scenarios, seed))
  stayAlive()
  const results: Record<string, Record<string, number>> = {}
  let isSound = true
  for (const isViolent of isLong ? [true] : [false, true]) {
    for (const isGuarded of values['ours-only'] || isLong ? [true] : [true, false]) {
      const counts = await play({ jobs, seed, isGuarded, isViolent, isLong })
      results[`${isViolent ? 'all faults' : 'graceful'}, ${isGuarded ? 'guarded' : 'bare BullMQ'}`] = counts
      const never = [
        'lost',
        'healthy failed',
        'twice at once',
        'items lost',
        ...(isViolent ? [] : ['run twice', 'items twice']),
      ]
      if (isGuarded) isSound &&= never.every((name) => counts[name] === 0)
    }
  }
  console.table(results)
  console.log(
    isSound
      ? 'With the guard no job was lost, failed or run twice at once, and graceful causes repeated nothing.'
      : 'The guard broke a promise.',
  )
  process.exit(isSound ? 0 : 1)
}

void main()
