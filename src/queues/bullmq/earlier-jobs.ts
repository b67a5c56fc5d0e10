// Jobs that a worker had taken before it was guarded. We cannot hand them back, but we can wait for them.
import { ignore, sleep, until, within } from '../../base/time.js'
import type { InFlight } from '../gate.js'
import { clientOf, type Worker } from './internals.js'

const LOOK_MS = 100
/** A worker that cannot reach Redis by then has taken no job. */
const FIRST_LOOK_MS = 1000
const RECORDING_MS = 2000

export function countEarlierJobs(worker: Worker, inFlight: InFlight): void {
  if (!worker.isRunning()) return
  if (worker.lockManager?.getTrackedJobIds) void inFlight.add(trackedJobsEnd(worker))
  else countLockedJobs(worker, inFlight)
}

/** BullMQ stops tracking a job before it records the result. */
async function trackedJobsEnd(worker: Worker): Promise<void> {
  const tracked = (): string[] => worker.lockManager?.getTrackedJobIds?.() ?? []
  const left = new Set(tracked())
  if (left.size === 0) return
  const onEnd = (job?: { id: string }): boolean => left.delete(job?.id ?? '')
  worker.on('completed', onEnd).on('failed', onEnd)
  await until(() => !tracked().some((id) => left.has(id)), { everyMs: LOOK_MS })
  await until(() => left.size === 0, { timeoutMs: RECORDING_MS })
  worker.off('completed', onEnd).off('failed', onEnd)
}

/** For releases that cannot list them, which are all on Redis. */
function countLockedJobs(worker: Worker, inFlight: InFlight): void {
  const stillOurs = async (known?: string[]): Promise<string[]> => {
    const client = await clientOf(worker)
    const ids = known ?? (await client?.lrange(worker.toKey('active'), 0, -1)) ?? []
    const locks = await Promise.all(ids.map((id) => client?.get(worker.toKey(`${id}:lock`))))
    return ids.filter((_, index) => locks[index]?.startsWith(worker.id))
  }
  const waitFor = async (ids: string[]): Promise<void> => {
    for (let left = ids; left.length > 0; left = await stillOurs(left)) await sleep(LOOK_MS)
  }
  const firstLook = stillOurs().then((ids) => void inFlight.add(waitFor(ids)))
  inFlight.add(within(FIRST_LOOK_MS, firstLook)).catch(ignore)
}
