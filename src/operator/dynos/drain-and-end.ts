// A dyno, as the restart sequence acts on it from outside: for a command, or for the log receiver.
import { randomUUID } from 'node:crypto'
import { formatDuration, messageOf } from '../../base/text.js'
import { originsOf } from '../../core/fleet/registry.js'
import type { Action } from '../../core/platform.js'
import * as sequence from '../../core/restart/sequence.js'
import { type Dyno, type Fleet, hasGuard, note, platformOfDyno } from '../fleet.js'
import { DrainOrder, type Waiting } from './drain.js'
import { type DynoOutcome, done, failed } from './outcome.js'
import type { Roster } from './roster.js'

const API_RETRY_MS = 60_000

export interface DrainOptions extends Waiting {
  /** Go on at the timeout, and for a dyno with no guard. */
  force?: boolean
  dryRun?: boolean
}

/** The parts of the sequence that only some callers have. */
export interface Extras extends Pick<sequence.Restartable<'skipped'>, 'pacing' | 'observer'> {
  /** False leaves the dyno as it is. */
  beforeDrain?(): Promise<boolean>
  beforeForce?(): Promise<void>
  /** Resolves with an outcome if no replacement came. */
  awaitReplacement?(): Promise<DynoOutcome | undefined>
}

/** Throws, with the fix, if one of these dynos needs an API that cannot be called. */
export function checkAccess(fleet: Fleet, dynos: Dyno[]): void {
  const problem = dynos.map((dyno) => platformOfDyno(fleet, dyno).api?.problem).find(Boolean)
  if (problem) throw new Error(`${problem}.`)
}

export async function drainAndEnd(
  roster: Roster,
  dyno: Dyno,
  action: Action,
  options: DrainOptions,
  extras: Extras = {},
): Promise<DynoOutcome> {
  const drain = new DrainOrder(roster, dyno, 'drain')
  let end: Awaited<ReturnType<DrainOrder['wait']>> | undefined
  let noReplacement: DynoOutcome | undefined
  let isStarted = false
  try {
    const ending = await replace<'skipped' | 'timed out'>(roster, drain, action, options.signal, {
      pacing: extras.pacing,
      observer: extras.observer,
      async drain() {
        if ((await extras.beforeDrain?.()) === false) return 'skipped'
        isStarted = true
        await drain.start()
        end = await drain.wait(options)
        if (end === 'timed out' && !options.force) return end
        if (end === 'timed out') await extras.beforeForce?.()
        return undefined
      },
      async confirm() {
        // One that is paced is the log receiver's, which records its own reason.
        if (!extras.pacing) void noteReplaced(roster.fleet, dyno, action)
        await drain.linger()
        noReplacement = await extras.awaitReplacement?.()
        return noReplacement === undefined
      },
    })
    if (ending.kind === 'stays')
      return isStarted ? await giveUp(roster, drain, 'timed out', timeoutDetail(drain, options)) : done(dyno, 'skipped')
    const detail = {
      ended: 'It had already ended.',
      'called before': `${roster.platformOf(dyno).advice.name} was already replacing it.`,
      called: end === 'timed out' ? 'Forced at the timeout.' : undefined,
    }[end === 'gone' ? 'ended' : ending.call]
    return noReplacement ?? done(dyno, action === 'stop' ? 'stopped' : 'restarted', detail)
  } catch (error) {
    if (!isStarted) throw error
    return options.signal?.aborted
      ? giveUp(roster, drain, 'interrupted', '')
      : giveUp(roster, drain, 'failed', `${messageOf(error)}.`)
  }
}

function noteReplaced(fleet: Fleet, { name }: Dyno, action: Action): Promise<void> {
  const message = `An operator ${action === 'stop' ? 'stopped' : 'restarted'} ${name}.`
  return note(fleet, 'restarted', name, message, { cause: 'operator' })
}

export function timeoutDetail(drain: DrainOrder, { timeoutMs }: Waiting): string {
  return `After ${formatDuration(timeoutMs)} it was still waiting for ${drain.waitingFor ?? 'its jobs'}. Raise --timeout, or pass --force.`
}

/** Puts the dyno back to work. */
export async function giveUp(roster: Roster, drain: DrainOrder, outcome: string, why: string): Promise<DynoOutcome> {
  const { dyno } = drain
  await drain.release()
  let now = hasGuard(dyno) ? 'It is back at work.' : ''
  if (dyno.sidekiqs.length > 0) {
    now = (await restartSidekiq(roster, drain)).ok
      ? 'Sidekiq cannot resume, so it was restarted.'
      : `Sidekiq cannot resume, and stays quiet. ${roster.fleet.heroku ? `Run heroku ps:restart --dyno-name ${dyno.name}` : 'Restart it'}.`
  }
  await note(roster.fleet, 'gave-up', dyno.name, `${dyno.name}: ${outcome}. ${why} ${now}`.trim())
  return failed(dyno, outcome, `${why} ${now}`.trim())
}

/** In place of a resume. */
export function restartSidekiq(roster: Roster, drain: DrainOrder): Promise<DynoOutcome> {
  return replace(roster, drain, 'restart', undefined, { drain: async () => undefined, confirm: async () => true }).then(
    () => done(drain.dyno, 'restarted', 'Sidekiq cannot resume, so it was restarted.'),
    (error) => failed(drain.dyno, 'failed', `Sidekiq cannot resume, and the restart failed: ${messageOf(error)}`),
  )
}

/** Runs the sequence, and throws if the call fails. */
async function replace<Reason>(
  roster: Roster,
  drain: DrainOrder,
  action: Action,
  signal: AbortSignal | undefined,
  steps: Omit<sequence.Restartable<Reason>, 'call' | 'exit'>,
): Promise<Exclude<sequence.SequenceEnd<Reason>, { kind: 'failed' }>> {
  const { coordinator, clock, fleet } = roster
  const { dyno } = drain
  const platform = roster.platformOf(dyno)
  const ending = await sequence.restart(
    {
      ...steps,
      async drain() {
        const reason = await steps.drain()
        if (!reason && action === 'restart' && !drain.isGone && (await platform.isOneOff(dyno.name)))
          throw new Error('A one-off dyno is never restarted')
        return reason
      },
      call: {
        action,
        boot: { dyno: dyno.name, boot: dyno.boot, startedAt: dyno.startedAt, apiId: dyno.heroku?.id },
        origins: () => originsOf(dyno.processes),
        caller: randomUUID(),
        retryMs: API_RETRY_MS,
        hasEnded: () =>
          drain.isGone ||
          drain.isReplaced ||
          (drain.processes.length > 0 && drain.processes.every(({ state }) => state === 'stopping')),
        isInDoubt: () => drain.mayBeEnding,
        onRetry: (message, delayMs) =>
          fleet.say(`${dyno.name}: ${message}. Trying again in ${formatDuration(delayMs)}.`),
      },
      exit: () => drain.orderExit(),
    },
    { coordinator, platform, clock, signal },
  )
  if (ending.kind === 'failed') throw new Error(ending.failure.text)
  return ending
}
