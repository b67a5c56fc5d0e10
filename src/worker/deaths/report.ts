import { clip, count, formatBytes, formatDuration } from '../../base/text.js'
import { NAMED_JOBS } from '../../fleet/awaited-jobs.js'
import type { PastLife } from '../../fleet/lives.js'
import type { RunningJob } from '../../fleet/registry.js'
import type { Recovery } from '../../queues/attached.js'
import type { ProcessLog } from '../process/log.js'

const LISTED_JOBS = 25

type Job = Pick<RunningJob, 'name' | 'id' | 'queue'>

/** Its queues know exactly which jobs it had. For any other, there is only its last word. */
export async function returnJobsAndReport(
  life: PastLife,
  own: Recovery[],
  { mayHaveShutDown, signal, dryRun }: { mayHaveShutDown: boolean; signal?: string; dryRun: boolean },
  log: ProcessLog,
): Promise<void> {
  const { dyno, pid, rssBytes: bytes, limitBytes, ageMs } = life
  const returned: Job[] = []
  const asked = new Set<string | undefined>()
  let others: Job[] = life.jobs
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
  const ran = others.length > 0 ? `, and ran ${namesOf(others)}` : ''
  const back = returned.length > 0 ? ` Returned ${count(returned.length, 'job')} at once: ${namesOf(returned)}.` : ''
  const wouldReturn = dryRun && life.holders.some((holder) => own.some(({ queue }) => queue === holder.queue))
  const would = wouldReturn ? ' Its jobs would be returned at once, but this is a dry run (JOBS_DRY_RUN).' : ''
  const message = `${dyno} (process ${pid}) ${how}. At its last heartbeat, ${formatDuration(ageMs)} ago, it used ${formatBytes(bytes)}${ran}.${back}${would}`
  const jobs = [...returned, ...others].slice(0, LISTED_JOBS)
  const facts = {
    cause: isDeath && heap ? 'heap' : undefined,
    bytes,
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

function namesOf(jobs: Job[]): string {
  const names = jobs.slice(0, NAMED_JOBS).map(({ name, id }) => `"${name}"${id ? ` (${id})` : ''}`)
  return `${names.join(', ')}${jobs.length > names.length ? ` and ${jobs.length - names.length} more` : ''}`
}
