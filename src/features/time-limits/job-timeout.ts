// A job has run past JOBS_JOB_TIMEOUT. It is failed, and if its code does not end, only a restart can end it.
import { formatExactly } from '../../base/text.js'
import { nextTurn, steadyNow } from '../../base/time.js'
import type { Core, Feature } from '../../core/feature.js'
import type { RunningJob } from '../../core/fleet/registry.js'
import type { RunFacts } from '../../core/jobs/run.js'

const LOOK_MS = 100
/** After the abort. */
const END_MS = 5000

export function start({ config, log, jobs, meter, restarts, every }: Core): Feature {
  const hung = new Set<{ job: RunningJob; since: number }>()
  const spared = new WeakSet<RunFacts>()
  const overdue = (): RunningJob | undefined => [...hung].find(({ since }) => performance.now() - since >= END_MS)?.job

  function timeOut(run: RunFacts, limitMs: number): void {
    const job = run.describe()
    const what = `The job ${jobInWords(job)} has run for longer than JOBS_JOB_TIMEOUT (${formatExactly(limitMs)})`
    if (config.settings.dryRun) {
      spared.add(run)
      return log.report('warn', 'dry-run', `${what}. It would fail now, but this is a dry run (JOBS_DRY_RUN).`, {
        job,
        limitMs,
      })
    }
    const retry = run.job.hasAttemptsLeft ? ' Its retry waits until its code has ended, or this process has.' : ''
    log.report('error', 'timeout', `${what}, so it is aborted and fails.${retry}`, { job, limitMs })
    const entry = { job, since: performance.now() }
    hung.add(entry)
    void jobs.timeOut(run, Object.assign(new Error(what), { name: 'JobTimeoutError' })).then(() => hung.delete(entry))
  }

  function look(): void {
    const limits = config.settings.jobTimeouts
    for (const run of jobs.runs) {
      const { job, startedAt } = run
      if (!run.mayTimeOut) continue
      const limitMs = limits.get(job.name) ?? limits.get('*')
      if (limitMs && steadyNow() - startedAt >= limitMs && !spared.has(run)) timeOut(run, limitMs)
    }
    const job = overdue()
    if (!job || !restarts.isOpenFor('hung')) return
    void restarts.request({
      cause: { kind: 'hung', text: `still runs the code of the job ${jobInWords(job)}, which has timed out` },
      isNeeded: () => overdue() !== undefined,
      isUrgent: () => meter.isUrgent,
      hasFreeMemory: () => meter.hasFreeMemory,
      mayRecycle: true,
    })
  }

  // After a blocked event loop, a result that has already arrived comes first.
  every(LOOK_MS, () => nextTurn().then(look))
  return {}
}

function jobInWords({ name, id }: RunningJob): string {
  return `"${name}"${id ? ` (${id})` : ''}`
}
