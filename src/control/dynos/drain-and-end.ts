// Drains one dyno and has it restarted or stopped.
import { randomUUID } from 'node:crypto'
import { isRenamedOnRestart, typeOf } from '../../base/dyno-name.js'
import { formatDuration, messageOf } from '../../base/text.js'
import { ignore, until } from '../../base/time.js'
import { keepRenewing, lock } from '../../fleet/locks.js'
import { newOrder, PICK_UP_MS, sendOrder } from '../../fleet/orders.js'
import type { HerokuApp } from '../../platform/app.js'
import { replaceDyno } from '../../platform/call-until-accepted.js'
import { type Dyno, type Fleet, hasGuard, note } from '../fleet.js'
import { Drain, type Waiting } from './drain.js'
import { done, failed, type Outcome } from './outcome.js'
import type { Roster } from './roster.js'

const API_RETRY_MS = 60_000

export interface Replacing extends Waiting {
  /** Go on at the timeout, and for a dyno with no guard. */
  force?: boolean
  dryRun?: boolean
}

/** Off Heroku a guarded process is replaced by exiting. */
export function needsApi(dyno: Dyno): boolean {
  return dyno.processes.length === 0 || dyno.processes.some((process) => process.onHeroku)
}

export function herokuOf({ heroku }: Pick<Fleet, 'heroku'>): HerokuApp {
  if (heroku) return heroku
  throw new Error("This needs Heroku's API. Name the app with --app, and run heroku login or set HEROKU_API_KEY.")
}

export async function drainAndReplace(
  roster: Roster,
  dyno: Dyno,
  action: 'restart' | 'stop',
  options: Replacing,
): Promise<Outcome> {
  const drain = new Drain(roster, dyno, 'drain')
  const past = action === 'stop' ? 'stopped' : 'restarted'
  try {
    await drain.start()
    const end = await drain.wait(options)
    if (end === 'timed out' && !options.force)
      return await giveUp(roster, drain, 'timed out', timeoutDetail(drain, options))
    const wasCalled = end !== 'gone' && (await callOnce(roster, drain, action, options.signal))
    await drain.linger()
    return done(
      dyno,
      past,
      !wasCalled ? 'It had already ended.' : end === 'timed out' ? 'Forced at the timeout.' : undefined,
    )
  } catch (error) {
    return options.signal?.aborted
      ? giveUp(roster, drain, 'interrupted', '')
      : giveUp(roster, drain, 'failed', `${messageOf(error)}.`)
  }
}

export function timeoutDetail(drain: Drain, { timeoutMs }: Waiting): string {
  return `After ${formatDuration(timeoutMs)} it was still waiting for ${drain.waitingFor ?? 'its jobs'}. Raise --timeout, or pass --force.`
}

/** Puts the dyno back to work. */
export async function giveUp(roster: Roster, drain: Drain, outcome: string, why: string): Promise<Outcome> {
  const { dyno } = drain
  await drain.release()
  let now = hasGuard(dyno) ? 'It is back at work.' : ''
  if (dyno.sidekiqs.length > 0) {
    now = await callOnce(roster, drain, 'restart').then(
      () => 'Sidekiq cannot resume, so it was restarted.',
      () => `Sidekiq cannot resume, and stays quiet. Run heroku ps:restart ${dyno.name}.`,
    )
  }
  await note(roster.fleet, 'gave-up', dyno.name, `${dyno.name}: ${outcome}. ${why} ${now}`.trim())
  return failed(dyno, outcome, `${why} ${now}`.trim())
}

/** False if the boot ended first, as when it restarted itself. */
export async function callOnce(
  roster: Roster,
  drain: Drain,
  action: 'restart' | 'stop',
  signal?: AbortSignal,
): Promise<boolean> {
  const { fleet } = roster
  const { dyno } = drain
  if (!needsApi(dyno)) {
    await sendOrder(
      fleet.store,
      dyno.boot,
      newOrder(
        'exit',
        drain.processes.map(({ id }) => id),
      ),
      PICK_UP_MS,
    )
    return true
  }
  const call = lock(fleet.store, 'call', dyno.boot, randomUUID())
  const isEnding = (): boolean =>
    drain.isGone || (drain.processes.length > 0 && drain.processes.every(({ state }) => state === 'stopping'))
  const isFree = await until(() => isEnding() || call.take(), { timeoutMs: 2 * API_RETRY_MS, everyMs: 250, signal })
  if (!isFree) throw new Error('Something else is restarting it, and has not finished')
  if (isEnding()) return false
  const stopRenewing = keepRenewing(() => call.take())
  try {
    await replaceDyno(
      herokuOf(fleet),
      { dyno: dyno.name, startedAt: dyno.startedAt, apiId: dyno.heroku?.id },
      {
        action,
        retryMs: API_RETRY_MS,
        signal,
        onRetry: (error, delayMs) =>
          fleet.say(`${dyno.name}: ${error.message}. Trying again in ${formatDuration(delayMs)}.`),
      },
    )
    return true
  } catch (error) {
    await call.free().catch(ignore)
    throw error
  } finally {
    stopRenewing()
  }
}

/**
 * Waits for the dyno's replacement to report in. `taken` holds the names that are not replacements, or are another
 * dyno's: on Fir a replacement has a new name, and counts for one dyno only.
 */
export function awaitReplacement(
  roster: Roster,
  old: Dyno,
  taken: Set<string>,
  { timeoutMs, signal, progress }: Waiting,
): Promise<boolean> {
  const isRenamed = isRenamedOnRestart(old.name)
  const isNew = async (): Promise<string[]> => {
    if (old.processes.length > 0) {
      const candidates = isRenamed ? [...roster.processes].filter(({ type }) => type === old.type) : roster.on(old.name)
      return candidates
        .filter((one) => one.ready && one.state !== 'stopping' && one.health === 'ok' && one.startedAt > old.startedAt)
        .filter((one) => (one.bootIsExact ? one.boot !== old.boot : !old.processes.some(({ id }) => id === one.id)))
        .map((one) => one.dyno)
    }
    if (old.sidekiqs.length > 0) {
      const isOld = (identity: string): boolean => old.sidekiqs.some((one) => one.identity === identity)
      return roster.sidekiqs
        .filter((one) => !one.quiet && !isOld(one.identity) && one.startedAt > old.startedAt)
        .map((one) => one.dyno)
    }
    const isChanged = (id: string, updatedAt: string): boolean =>
      id !== old.heroku?.id || updatedAt !== old.heroku.updated_at
    return (await roster.listed())
      .filter((one) => one.state === 'up' && isChanged(one.id, one.updated_at))
      .map((one) => one.name)
  }
  const hasArrived = async (): Promise<boolean> => {
    signal?.throwIfAborted()
    const name = (await isNew()).find(
      (one) => one === old.name || (isRenamed && typeOf(one) === typeOf(old.name) && !taken.has(one)),
    )
    if (name) taken.add(name)
    return name !== undefined
  }
  progress?.(old.name, 'its replacement')
  return until(hasArrived, { timeoutMs, everyMs: 50 }).finally(() => progress?.(old.name, undefined))
}
