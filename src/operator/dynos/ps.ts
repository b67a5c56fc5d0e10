// `jobs:ps` and `jobs:dump`
import { ask, type Dump } from '../../core/fleet/questions.js'
import { hasHadGuard, type ListedProcess, lastEnded, type RunningJob } from '../../core/fleet/registry.js'
import { adviceFor, type Dyno, dynosOf, type Fleet, findDynos, groupBy, hasGuard, look, matching } from '../fleet.js'
import { type SidekiqProcess, sidekiqJobs, signalSidekiq } from '../sidekiq.js'

export interface ProcessRow {
  dyno: string
  /** These three are set for a guarded process, the last two off Heroku. */
  type?: string
  platform?: string
  app?: string
  pid: number | null
  /** Beside the four states: `unresponsive`, `disconnected`, `isolating`, `throttled`, `starting`, `crashed`, and `no guard`, also for jobs that the guard does not track. */
  state: string
  release?: string
  holds?: ListedProcess['holds']
  throttled?: ListedProcess['throttled']
  busy: number | null
  concurrency: number | null
  /** Bytes. */
  rss: number | null
  limit: number | null
  quota: number | null
  /** Bytes of the whole dyno. */
  dynoRss: number | null
  /** Set where V8's heap limit comes before MAX_RSS. */
  smallHeap?: ListedProcess['smallHeap']
  uptimeMs: number
  guards: string[]
  /** By queue. */
  slots?: ListedProcess['slots']
  jobs: RunningJob[]
  fullWorkers?: ListedProcess['fullWorkers']
  problems: string[]
  doubts?: string[]
  limits: string[]
  gaps?: string[]
  warnings?: ListedProcess['warnings']
  /** Why it may have jobs that are not in this row. */
  unseen?: string[]
}

const REPORT_MS = 1500
const DUMP_MS = 5000
const BOOT_MS = 60_000

export async function processRows(fleet: Fleet, patterns: string[]): Promise<ProcessRow[]> {
  const snapshot = await look(fleet)
  const dynos = matching(dynosOf(snapshot), patterns)
  const byDyno = groupBy(snapshot.processes, (process) => process.dyno)
  // An old boot that is still shutting down shows beside its replacement.
  const shown = dynos.map((dyno) => [
    ...(byDyno.get(dyno.name) ?? []).filter((one) => one.boot !== dyno.boot && one.health !== 'disconnected'),
    ...dyno.processes,
  ])
  const connected = shown.flat().filter(({ health }) => health !== 'disconnected')
  const reports = await ask(fleet.store, connected, { topic: 'report' }, { timeoutMs: REPORT_MS })

  const rows = dynos.map(async (dyno, index): Promise<ProcessRow[]> => {
    if (!hasGuard(dyno))
      return [
        {
          ...EMPTY,
          dyno: dyno.name,
          state: await stateWithNoProcess(fleet, dyno),
          uptimeMs: Date.now() - dyno.startedAt,
        },
      ]
    const guarded = (shown[index] ?? []).map((listed) => {
      const fresh = reports.get(listed.id)?.answer
      // A question does not pass between one side that polls and one that subscribes.
      const wasAsked = !listed.whyUnsubscribed === !fleet.store.refusal
      return rowOf({
        ...listed,
        ...fresh,
        // JSON drops what is undefined.
        unseen: (fresh ?? listed).unseen,
        fullWorkers: (fresh ?? listed).fullWorkers,
        holds: (fresh ?? listed).holds,
        throttled: (fresh ?? listed).throttled,
        warnings: (fresh ?? listed).warnings,
        health: fresh ? 'ok' : listed.health === 'ok' && wasAsked ? 'unresponsive' : listed.health,
      })
    })
    return [...guarded, ...(await Promise.all(dyno.sidekiqs.map((sidekiq) => sidekiqRow(fleet, sidekiq))))]
  })
  return (await Promise.all(rows)).flat()
}

/** A dyno of a type that has had a guard is given time to boot. */
async function stateWithNoProcess({ store }: Fleet, { name, type, heroku }: Dyno): Promise<string> {
  if (!heroku || !(await hasHadGuard(store, type))) return 'no guard'
  if (heroku.state === 'crashed') return 'crashed'
  const changedAt = Math.max(Date.parse(heroku.created_at), Date.parse(heroku.updated_at), await lastEnded(store, name))
  return heroku.state === 'starting' || Date.now() - changedAt < BOOT_MS ? 'starting' : 'no guard'
}

const EMPTY = {
  pid: null,
  busy: null,
  concurrency: null,
  rss: null,
  limit: null,
  quota: null,
  dynoRss: null,
  guards: [],
  jobs: [],
  problems: [],
  limits: [],
}

function rowOf(process: ListedProcess): ProcessRow {
  const { dyno, pid, busy, concurrency, guards, jobs, problems, doubts, limits, gaps, unseen, holds } = process
  const held = holds?.some(({ reason }) => reason === 'isolating') ? 'isolating' : process.throttled && 'throttled'
  const working = unseen ? 'no guard' : (held ?? 'working')
  const state = process.state === 'working' ? working : process.state
  return {
    dyno,
    type: process.type,
    platform: process.platform,
    app: process.app,
    pid,
    release: process.release,
    state: process.health === 'ok' ? state : process.health,
    holds,
    throttled: process.throttled,
    busy: unseen && busy === 0 ? null : busy,
    concurrency,
    rss: process.rssBytes,
    limit: process.limitBytes ?? null,
    quota: process.quotaBytes ?? null,
    dynoRss: process.dynoBytes ?? null,
    smallHeap: process.smallHeap,
    uptimeMs: Date.now() - process.startedAt,
    guards,
    slots: process.slots,
    jobs,
    fullWorkers: process.fullWorkers,
    problems,
    doubts,
    limits,
    gaps,
    warnings: process.warnings,
    unseen: unseen?.reasons,
  }
}

async function sidekiqRow({ store }: Fleet, sidekiq: SidekiqProcess): Promise<ProcessRow> {
  const { dyno, pid, busy, concurrency } = sidekiq
  return {
    ...EMPTY,
    dyno,
    pid,
    state: sidekiq.quiet ? 'quiet' : 'working',
    busy,
    concurrency,
    rss: sidekiq.rssBytes,
    uptimeMs: Date.now() - sidekiq.startedAt,
    guards: [`sidekiq:${sidekiq.queues.join(',')}`],
    jobs: await sidekiqJobs(store, sidekiq.identity),
    limits: ["Sidekiq's figures are a heartbeat old, and it cannot resume."],
  }
}

export interface DumpRow extends Partial<Dump> {
  dyno: string
  pid: number | null
  note?: string
  isSilent?: boolean
  unseen?: string[]
}

export async function dumpRows(fleet: Fleet, patterns: string[]): Promise<DumpRow[]> {
  const dynos = await findDynos(fleet, patterns)
  const asked = dynos.flatMap((dyno) => dyno.processes)
  // A watchdog listens only once it has noticed the block, so we keep asking.
  const replies = await ask(fleet.store, asked, { topic: 'dump' }, { timeoutMs: DUMP_MS, repeatMs: 500 })
  const rows = dynos.flatMap(({ name: dyno, processes, sidekiqs }): (DumpRow | Promise<DumpRow>)[] => {
    if (processes.length + sidekiqs.length === 0) return [{ dyno, pid: null, note: 'It has no guard.' }]
    const silent =
      'It does not answer. These jobs are from its last heartbeat. If its event loop is blocked, JOBS_WATCHDOG would show where.'
    return [
      ...processes.map(({ id, pid, jobs, unseen }) => ({
        dyno,
        pid,
        unseen: unseen?.reasons,
        ...(replies.get(id)?.answer ?? { jobs, note: silent, isSilent: true }),
      })),
      ...sidekiqs.map(async ({ identity, pid }) => {
        await signalSidekiq(fleet.store, identity, 'TTIN')
        const note = `Sidekiq writes its stacks to its own log, within a heartbeat: ${adviceFor(fleet).logs(dyno)}`
        return { dyno, pid, jobs: await sidekiqJobs(fleet.store, identity), note }
      }),
    ]
  })
  return Promise.all(rows)
}
