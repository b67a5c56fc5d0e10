import { count, formatDuration } from '../../base/text.js'
import type { Dump } from '../../fleet/questions.js'
import type { RunningJobs } from '../jobs/running-jobs.js'
import { shownState } from '../jobs/tracking.js'
import type { Workload } from '../jobs/workload.js'
import type { Config } from '../process/config.js'
import type { ProcessLog } from '../process/log.js'
import type { ProcessState } from '../process/state.js'

interface Needs {
  config: Config
  log: ProcessLog
  state: Pick<ProcessState, 'current'>
  jobs: Pick<RunningJobs, 'list'>
  workload: Pick<Workload, 'unseen'>
}

/** Between callbacks the app has no stack, so this tells what the process waits on. */
export function dumpOf(jobs: Needs['jobs']): Dump {
  const waitingOn: Record<string, number> = {}
  for (const resource of process.getActiveResourcesInfo()) waitingOn[resource] = (waitingOn[resource] ?? 0) + 1
  return { jobs: jobs.list(1000), stack: [], waitingOn }
}

export function logDump({ config, log, state, jobs: running, workload }: Needs): void {
  const { jobs, ...rest } = dumpOf(running)
  const { unseen } = workload
  const seen = `${count(jobs.length, 'running job')}${unseen.length > 0 ? ' that the guard tracks' : ''}`
  log.say('warn', `${config.me.dyno} is ${shownState(state.current, unseen)}, with ${seen}.`, {
    event: 'dump',
    ...rest,
  })
  for (const job of jobs)
    log.say('warn', `"${job.name}" has run for ${formatDuration(job.ageMs)}.`, { event: 'dump', job })
}
