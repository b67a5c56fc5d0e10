// `jobs:quiet` and `jobs:resume`
import { formatDuration } from '../../base/text.js'
import { steadyNow, until } from '../../base/time.js'
import { adviceFor, type Dyno, type Fleet, findDynos, hasGuard, note } from '../fleet.js'
import { isQuietOrSignalled } from '../sidekiq.js'
import { DrainOrder } from './drain.js'
import { type DrainOptions, restartSidekiq } from './drain-and-end.js'
import {
  type DynoOutcome,
  done,
  failed,
  refusal,
  sayLimits,
  unseenInWords,
  whyDeaf,
  whyNotForAWhile,
} from './outcome.js'
import { Roster } from './roster.js'

const ANSWER_MS = 3000

export async function quiet(
  fleet: Fleet,
  patterns: string[],
  options: DrainOptions & { wait: boolean; forMs?: number },
): Promise<DynoOutcome[]> {
  const { forMs } = options
  const whyNot = forMs ? whyNotForAWhile : whyDeaf
  const dynos = await findDynos(fleet, patterns)
  const refused = refusal(dynos, options.force, 'pass it over', whyNot)
  if (refused) return refused
  if (!forMs) sayLimits(fleet, dynos)
  if (options.dryRun)
    return dynos.map((dyno) => done(dyno, hasGuard(dyno) && !whyNot(dyno) ? 'would quiet' : 'skipped'))
  const endsAt = steadyNow() + (forMs ?? Number.POSITIVE_INFINITY)
  const ending = (): string => (forMs ? ` It works again in ${formatDuration(endsAt - steadyNow())}.` : '')

  await noteOrder(fleet, 'quiet', dynos)
  return Roster.with(fleet, (roster) =>
    Promise.all(
      dynos.map(async (dyno) => {
        if (!hasGuard(dyno) || whyNot(dyno)) return done(dyno, 'skipped', `It ${whyNot(dyno) ?? 'is not running'}.`)
        if (dyno.sidekiqs.length === 0 && !dyno.processes.some((process) => process.takesJobs)) {
          return done(dyno, 'serving', 'It has no jobs, and goes on serving requests.')
        }
        const drain = new DrainOrder(roster, dyno, 'quiet', forMs)
        await drain.start()
        if (!options.wait) {
          const isHeard = await until(() => drain.isHeard, { timeoutMs: ANSWER_MS })
          return isHeard && dyno.sidekiqs.length === 0
            ? done(dyno, 'quiet', `Not waiting for its jobs.${ending()}`)
            : done(dyno, 'ordered', 'It goes quiet when it gets the order.')
        }
        const end = await drain
          .wait({ ...options, timeoutMs: Math.min(options.timeoutMs, forMs ?? options.timeoutMs) })
          .catch(() => 'interrupted' as const)
        if (end === 'idle') return done(dyno, 'quiet', `No job is running.${ending()}`)
        if (end === 'unseen') return failed(dyno, 'no guard', `It cannot go quiet. ${unseenInWords(drain)}`)
        if (end === 'gone')
          return failed(dyno, 'gone', 'It ended meanwhile, and a replacement is not quiet. Run the command again.')
        if (steadyNow() >= endsAt) return failed(dyno, end, 'The quiet ended before its jobs did. It is back at work.')
        const after = end === 'timed out' ? `After ${formatDuration(options.timeoutMs)} it` : 'It'
        return failed(
          dyno,
          end,
          `${after} was still waiting for ${drain.waitingFor ?? 'its jobs'}.${ending() || ' It stays quiet until jobs:resume.'}`,
        )
      }),
    ),
  )
}

export async function resume(
  fleet: Fleet,
  patterns: string[],
  { dryRun }: { dryRun?: boolean } = {},
): Promise<DynoOutcome[]> {
  const dynos = await findDynos(fleet, patterns)
  if (dryRun)
    return dynos.map((dyno) => done(dyno, dyno.sidekiqs.some((one) => one.quiet) ? 'would restart' : 'would resume'))
  await noteOrder(fleet, 'resume', dynos)
  return Roster.with(fleet, (roster) =>
    Promise.all(
      dynos.map(async (dyno) => {
        if (!hasGuard(dyno)) return done(dyno, 'skipped', 'It has no guard.')
        const order = new DrainOrder(roster, dyno, 'resume')
        await order.start()
        if (dyno.sidekiqs.length > 0) return resumeSidekiq(roster, order)
        if (!(await until(() => order.isHeard, { timeoutMs: ANSWER_MS })))
          return failed(dyno, 'ordered', 'It has not answered. It resumes when it gets the order.')
        return done(
          dyno,
          'resumed',
          order.processes.some(({ state }) => state === 'draining')
            ? 'It takes no job until the restart or the hold that is under way has ended.'
            : undefined,
        )
      }),
    ),
  )
}

async function resumeSidekiq(roster: Roster, order: DrainOrder): Promise<DynoOutcome> {
  const { dyno } = order
  if (!(await isQuietOrSignalled(roster.fleet.store, dyno.sidekiqs))) return done(dyno, 'resumed', 'It was not quiet.')
  return restartSidekiq(roster, order)
}

/** One event for each dyno, or one for all where they would crowd out the rest. */
export async function noteOrder(fleet: Fleet, order: string, dynos: Dyno[]): Promise<void> {
  const subjects = dynos.length > 20 ? [undefined] : dynos.map(({ name }) => name)
  const message = (name: string | undefined): string =>
    `An operator ordered ${name ?? `${dynos.length} ${adviceFor(fleet).noun}s`} to ${order === 'quiet' ? 'go quiet' : order === 'hold' ? 'take no jobs during a hold' : order}.`
  await Promise.all(subjects.map((name) => note(fleet, 'order', name, message(name), { order, cause: 'operator' })))
}
