import { count, formatDuration } from '../../base/text.js'
import type { Dump } from '../../fleet/questions.js'
import type { Host } from '../host.js'

/** Between callbacks the stack is only our own, so what the process waits on tells more. */
export function dumpOf({ jobs }: Host): Dump {
  const waitingOn: Record<string, number> = {}
  for (const resource of process.getActiveResourcesInfo()) waitingOn[resource] = (waitingOn[resource] ?? 0) + 1
  const stack = (new Error().stack ?? '').split('\n').slice(1)
  return { jobs: jobs.list(1000), stack: stack.map((line) => line.trim().replace(/^at /, '')), waitingOn }
}

export function logDump(host: Host): void {
  const { jobs, ...rest } = dumpOf(host)
  host.say('warn', `${host.me.dyno} is ${host.state}, with ${count(jobs.length, 'running job')}.`, {
    event: 'dump',
    ...rest,
  })
  for (const job of jobs)
    host.say('warn', `"${job.name}" has run for ${formatDuration(job.ageMs)}.`, { event: 'dump', job })
}
