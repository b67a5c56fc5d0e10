// Is an earlier process dead? Its jobs are taken on this answer, so any other way to explain its silence means "unsure".
import { isRenamedOnRestart } from '../../base/dyno-name.js'
import { clip, count, formatBytes, formatDuration } from '../../base/text.js'
import { uptimeMs } from '../../base/time.js'
import type { Core } from '../../core/feature.js'
import { callAgeMs, LINGERS_MS } from '../../core/fleet/locks.js'
import { areConnected, BEAT_MS, NAMED_JOBS, originOf, type RunningJob } from '../../core/fleet/registry.js'
import type { Recovery } from '../../core/jobs/attached.js'
import { isRunning, listPids, readStat, readText } from '../../machine/processes.js'
import type { Answer } from '../../redis/answers.js'
import type { Store } from '../../redis/store.js'
import { lineageIn } from '../../settings/environment.js'
import type { Life, PastLife } from './lives.js'

/** `gone`: it has ended, but its jobs are left to their locks. `unheard`: the same, and we never found out how. */
export type DeathVerdict = 'alive' | 'unsure' | 'dead' | 'gone' | 'unheard'

/** A connection that was only dropped has been made again by then. */
const ABSENT_MS = 1000
/** A manager has ended what its child left by then. */
const LEFTOVERS_MS = 5000
const API_MS = 3000

export interface Inquiry {
  config: Core['config']
  store: Store
  machine: string | undefined
  server: string | undefined
  locks: Recovery[]
  /** This process's uptime just before the record was read. A younger record was written after we started. */
  askedAtMs: number
  /** Since the first of the looks in a row that have not found it alive. */
  absentMs: number
}

export async function verdictOn(life: PastLife, inquiry: Inquiry): Promise<DeathVerdict> {
  const { config, store, machine, locks, askedAtMs, absentMs } = inquiry
  if (machine && life.machine === machine) {
    if (isAliveHere(life)) return 'alive'
    return !hasLeftProcesses(life) ? 'dead' : absentMs > LEFTOVERS_MS ? 'gone' : 'unsure'
  }
  const [isConnected] = await areConnected(store, [life])
  const stillBeats = life.ageMs < Math.min(askedAtMs, 2 * BEAT_MS)
  if (isConnected === 'yes' || (isConnected === 'unknown' && stillBeats)) return 'alive'
  if (absentMs < ABSENT_MS) return 'unsure'
  const inDoubt = life.ageMs > LINGERS_MS ? 'unheard' : 'unsure'
  if (await mayBeCutOff(life, inquiry)) return inDoubt
  const signsOfLife: (Answer | undefined)[] = [isConnected]
  for (const holder of life.holders)
    signsOfLife.push(await locks.find(({ queue }) => queue === holder.queue)?.showLife(holder, life.ageMs))
  // Hosted servers refuse one question or the other, so one plain no is enough. Two refusals are not.
  if (signsOfLife.includes('yes') || !signsOfLife.includes('no')) return inDoubt
  return life.dyno === config.me.dyno || (await isRemoved(life, inquiry)) ? 'dead' : inDoubt
}

async function mayBeCutOff(life: PastLife, { config, store, server }: Inquiry): Promise<boolean> {
  const { me, platform } = config
  // After a restart or a deploy, as against a crash, the old boot runs on beside the new.
  const mayOverlap =
    life.state === 'stopping' ||
    life.release !== me.release ||
    life.ageMs < uptimeMs() ||
    (life.servesRequests && life.type === 'web') ||
    Number.isFinite(await callAgeMs(store, life.boot, originOf(life)))
  const mayHaveSandbox = !platform.endsAllProcesses && life.holders.some(({ hasSandbox }) => hasSandbox)
  return mayOverlap || mayHaveSandbox || !server || life.server !== server
}

/** Where a replacement has a new name, only the platform can tell it from one more dyno. It is asked for a few looks. */
async function isRemoved({ dyno }: PastLife, { config, absentMs }: Inquiry): Promise<boolean> {
  return isRenamedOnRestart(dyno) && absentMs <= ABSENT_MS + API_MS && config.platform.isRemoved(dyno)
}

const LISTED_JOBS = 25

type NamedJob = Pick<RunningJob, 'name' | 'id' | 'queue'>

/** Its queues know exactly which jobs it had. For any other, there is only its last word. */
export async function returnJobsAndReport(
  life: PastLife,
  own: Recovery[],
  { mayHaveShutDown, signal, dryRun }: { mayHaveShutDown: boolean; signal?: string; dryRun: boolean },
  log: Core['log'],
): Promise<void> {
  const { dyno, pid, rssBytes: bytes, limitBytes, ageMs } = life
  const returned: NamedJob[] = []
  const asked = new Set<string | undefined>()
  let others: NamedJob[] = life.jobs
  for (const holder of dryRun ? [] : life.holders) {
    const known = life.jobs.flatMap(({ id, queue }) => (queue === holder.name && id) || [])
    const locks = own.find(({ queue }) => queue === holder.queue)
    const jobs = await locks
      ?.takeBack(holder, known, life.at)
      .catch((error) => log.onError("return a dead process's jobs", error))
    if (!jobs) continue
    asked.add(holder.name)
    returned.push(...jobs.map(({ id, name }) => ({ name: clip(name, 200), id: clip(id, 200), queue: holder.name })))
    // Its queue's own check may have come first, and then nothing tells that from a job that had finished.
    if (jobs.length > 0) others = others.filter(({ queue }) => queue !== holder.name)
  }
  // An app with a shutdown of its own may exit before we have left.
  const hadNoJob = returned.length === 0 && others.every(({ queue }) => asked.has(queue))
  if (life.state === 'stopping' && hadNoJob) return

  const isDeath = returned.length > 0 || !mayHaveShutDown
  const heap = outOfHeapInWords(life, signal)
  const died =
    heap ??
    (life.state === 'stopping' ? 'died in its shutdown' : 'ended without a shutdown, so it was killed or crashed')
  const how = isDeath ? died : 'ended without recording a shutdown. It was killed, or could not reach Redis'
  const ran = others.length > 0 ? `, and ran ${listOf(others)}` : ''
  const back = returned.length > 0 ? ` Returned ${count(returned.length, 'job')} at once: ${listOf(returned)}.` : ''
  const wouldReturn = dryRun && life.holders.some((holder) => own.some(({ queue }) => queue === holder.queue))
  const would = wouldReturn ? ' Its jobs would be returned at once, but this is a dry run (JOBS_DRY_RUN).' : ''
  const isNew = ({ id, queue }: NamedJob): boolean =>
    !life.jobs.some((one) => one.id === id && one.queue === queue && one.ageMs > BEAT_MS)
  const isLowerBound = (!heap && [...returned, ...others].some(isNew)) || undefined
  const since = isLowerBound ? ' Jobs had just started, so it may have used far more by its end.' : ''
  const message = `${dyno} (process ${pid}) ${how}. At its last reading, ${formatDuration(ageMs)} ago, it used ${formatBytes(bytes)}${ran}.${back}${would}${since}`
  const jobs = [...returned, ...others].slice(0, LISTED_JOBS)
  const facts = {
    cause: isDeath && heap ? 'heap' : undefined,
    bytes,
    isLowerBound,
    limitBytes,
    lastHeardAt: life.at,
    jobs,
    returned: returned.length,
  }
  log.report(isDeath ? 'error' : 'warn', isDeath ? 'death' : 'unheard', message, facts, life)
}

/** V8 aborts when its heap is full. Only a manager sees the signal. */
function outOfHeapInWords({ fullHeap }: PastLife, signal: string | undefined): string | undefined {
  if (signal ? signal !== 'SIGABRT' : !fullHeap) return undefined
  const signs = [
    signal && 'it aborted',
    fullHeap && `its heap held ${formatBytes(fullHeap.bytes)}, and V8's limit is ${formatBytes(fullHeap.limitBytes)}`,
  ]
  const likely = signal && fullHeap ? '' : 'probably '
  return `${likely}crashed with "JavaScript heap out of memory": ${signs.filter(Boolean).join(', ')}`
}

function listOf(jobs: NamedJob[]): string {
  const names = jobs.slice(0, NAMED_JOBS).map(({ name, id }) => `"${name}"${id ? ` (${id})` : ''}`)
  return `${names.join(', ')}${jobs.length > names.length ? ` and ${jobs.length - names.length} more` : ''}`
}

function isAliveHere({ pid, pidStartedAt }: Life): boolean {
  // With no descriptor left, nothing can be read.
  return isRunning(pid) && (readStat(pid)?.startedAt ?? pidStartedAt) === pidStartedAt
}

/** A sandbox, or a program that a job started, goes on with its work when its parent is killed. */
function hasLeftProcesses({ pid, pidStartedAt = 0, group, children = [] }: Life): boolean {
  const signature = `${pid}-${pidStartedAt}`
  const mayBeIts = (other: number): boolean => {
    const stat = readStat(other)
    if (!stat || other === process.pid || stat.startedAt < pidStartedAt) return false
    const lineage = lineageIn(readText(`/proc/${other}/environ`))
    if (lineage.length > 0) return lineage.includes(signature)
    // It was given an environment of its own.
    const isOrphan = stat.ppid === 1 || readStat(stat.ppid)?.group !== group
    return (stat.group === group && isOrphan) || children.some(([id, at]) => id === other && at === stat.startedAt)
  }
  const pids = listPids()
  return pids.length === 0 || pids.some(mayBeIts)
}
