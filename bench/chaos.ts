// `npm run chaos [-- --jobs N --seed N]`: jobs on four dynos under random faults, with the guard and without.
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { Queue } from 'bullmq'
import { sleep, stayAlive } from '../src/base/time.js'
import { listJobs } from '../src/control/jobs/sets.js'
import { onStage, type Stage, seeded } from './support.js'

const DYNOS = 4
const FAULT_MS = 1500
/** Redis stops by SIGKILL too, so it writes each change to its log before it answers. */
const PERSISTENCE = ['--appendonly', 'yes', '--appendfsync', 'always']

type Fault = (stage: Stage, pick: (n: number) => number) => unknown

const GRACEFUL: Record<string, Fault> = {
  SIGTERM: ({ heroku }, pick) => heroku.restart(heroku.dynos[pick(DYNOS)] as never),
  'API fault': ({ heroku }, pick) =>
    heroku.api.faults.push({ on: /^DELETE/, kind: ([429, 503, 'lose reply'] as const)[pick(3)] ?? 500 }),
}

const VIOLENT: Record<string, Fault> = {
  SIGKILL: ({ heroku }, pick) => heroku.dynos[pick(DYNOS)]?.signal('SIGKILL'),
  'Redis restart': ({ server }) => server.down().then(() => server.up()),
}

interface Run {
  jobs: number
  seed: number
  isGuarded: boolean
  isViolent: boolean
}

async function play({ jobs, seed, isGuarded, isViolent }: Run): Promise<Record<string, number>> {
  const folder = mkdtempSync(join(tmpdir(), 'heroku-jobs-chaos-'))
  const ledger = join(folder, 'ledger')
  writeFileSync(ledger, '')
  const config = {
    LEDGER: ledger,
    GUARD: isGuarded ? '1' : '',
    LEAK_KB: '400',
    MAX_RSS: '150MB',
    JOBS_QUICK_RESTART_TIME: '0',
  }
  const plan = { processes: { worker: 'node bench/apps/chaos.mjs' }, coolOffMs: 10, quotaMb: 2048, config }
  return onStage(
    plan,
    async (stage) => {
      const random = seeded(seed)
      const pick = (n: number): number => Math.floor(random() * n)
      const queue = new Queue('work', { connection: stage.redis }).on('error', () => {})
      const poisons = isViolent ? Math.ceil(jobs / 5000) : 0
      const nameOf = (n: number): string => (n % 1000 === 500 && n < poisons * 1000 ? 'poison' : 'healthy')
      await queue.addBulk(Array.from({ length: jobs }, (_, n) => ({ name: nameOf(n), data: { ms: 100 + pick(600) } })))
      await stage.heroku.scale('worker', DYNOS)

      const faults = Object.values(isViolent ? { ...GRACEFUL, ...VIOLENT } : GRACEFUL)
      const left = async (): Promise<number> => queue.getJobCountByTypes('waiting', 'active', 'delayed').catch(() => 1)
      // Faults go on while there is a backlog. Then what is left gets time to end.
      let order: Fault[] = []
      while ((await queue.getWaitingCount().catch(() => jobs)) > DYNOS * 25) {
        await sleep(FAULT_MS * (0.5 + random()))
        if (order.length === 0) order = [...faults]
        await order.splice(pick(order.length), 1)[0]?.(stage, pick)
      }
      for (const deadline = Date.now() + 180_000; (await left()) > 0 && Date.now() < deadline; ) await sleep(250)

      const lines = readFileSync(ledger, 'utf8').split('\n')
      const starts = lines.filter((line) => line.startsWith('start')).sort()
      const ended = new Set(lines.filter((line) => line.startsWith('end')).map((line) => line.slice(4)))
      const done = (await queue.getCompleted()).filter(({ id = '' }) => ended.has(id)).length
      await stage.fleet.store.connected()
      const setAside = isGuarded ? await listJobs(stage.fleet, 'interrupted', {}, jobs) : []
      const failed = (await queue.getFailed()).filter(({ id }) => !setAside.some((job) => job.id === id))
      const healthy = (all: { name: string }[]): number => all.filter(({ name }) => name === 'healthy').length
      return {
        done,
        'poison stopped': setAside.length + failed.length - healthy(setAside) - healthy(failed),
        'healthy set aside': healthy(setAside),
        'healthy failed': healthy(failed),
        lost: jobs - done - setAside.length - failed.length,
        'run twice': new Set(starts.filter((line, index) => line === starts[index - 1])).size,
        boots: stage.heroku.boots.length,
        'API restarts': stage.heroku.api.calls.filter(({ request }) => request.startsWith('DELETE')).length,
      }
    },
    PERSISTENCE,
  ).finally(() => rmSync(folder, { recursive: true, force: true }))
}

async function main(): Promise<void> {
  const { values } = parseArgs({
    options: {
      jobs: { type: 'string', default: '10000' },
      seed: { type: 'string', default: '1' },
      'ours-only': { type: 'boolean' },
    },
  })
  const [jobs, seed] = [Number(values.jobs), Number(values.seed)]
  if (!(jobs > 0 && Number.isInteger(seed))) throw new Error('--jobs and --seed take whole numbers.')
  stayAlive()
  const results: Record<string, Record<string, number>> = {}
  let isSound = true
  for (const isViolent of [false, true]) {
    for (const isGuarded of values['ours-only'] ? [true] : [true, false]) {
      const counts = await play({ jobs, seed, isGuarded, isViolent })
      results[`${isViolent ? 'all faults' : 'graceful'}, ${isGuarded ? 'guarded' : 'bare BullMQ'}`] = counts
      if (isGuarded)
        isSound &&= counts.lost === 0 && counts['healthy failed'] === 0 && (isViolent || counts['run twice'] === 0)
    }
  }
  console.table(results)
  console.log(
    isSound
      ? 'With the guard no job was lost or failed, and graceful causes ran none twice.'
      : 'The guard broke a promise.',
  )
  process.exit(isSound ? 0 : 1)
}

void main()
