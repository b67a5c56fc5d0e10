// Jobs that a memory restart waits for, and those that it has interrupted, where the queue cannot record that.
import { formatDuration } from '../base/text.js'
import type { Cause } from './orders.js'
import type { RunningJob } from './registry.js'
import type { Store } from './store.js'

const KEPT_MS = 3 * 86_400_000

export const NAMED_JOBS = 5

const WHY_WAIT = {
  room: 'The dyno still has free memory, so no job is interrupted.',
  noHurry: 'The restart is not urgent, so no job is interrupted.',
  cutBefore: 'A running job has been interrupted before, and may not be again.',
  runsOnce: 'A job that must not run twice is running.',
}

export interface AwaitedJobs {
  jobs: RunningJob[]
  why: keyof typeof WHY_WAIT
}

/** `meanwhile` starts a sentence, as in "It keeps working". */
export function putOffMessage(dyno: string, cause: Cause, { jobs, why }: AwaitedJobs, meanwhile: string): string {
  const which = namesOf(jobs) || 'the jobs of a process that does not answer'
  return `${dyno} ${cause.text}. ${WHY_WAIT[why]} ${meanwhile} while it waits for ${which}.`
}

export function namesOf(jobs: RunningJob[]): string {
  const named = jobs.slice(0, NAMED_JOBS)
  const names = named.map(({ name, id, ageMs }) => `"${name}" (${id ? `${id}, ` : ''}${formatDuration(ageMs)})`)
  return `${names.join(', ')}${jobs.length > named.length ? ` and ${jobs.length - named.length} more` : ''}`
}

interface Named {
  queue?: string
  id?: string
}

const keyOf = (store: Store, { queue = '', id }: Named): string => store.keys.lock('cut', `${queue}/${id}`)

export async function noteInterrupted(store: Store, job: Named): Promise<void> {
  await store.redis.set(keyOf(store, job), '1', 'PX', KEPT_MS)
}

export async function wasInterrupted(store: Store, job: Named): Promise<boolean> {
  return (await store.redis.exists(keyOf(store, job))) > 0
}
