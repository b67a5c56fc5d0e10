// One call of the platform for each boot. A call goes by the dyno's name, so a second would restart the replacement.

import { typeOf } from '../../base/dyno-name.js'
import { messageOf } from '../../base/text.js'
import { type Clock, sleep, until } from '../../base/time.js'
import type { FileLock, Machine } from '../../machine/file-lock.js'
import type { Answer } from '../../redis/answers.js'
import type { Coordinator, LockClaim } from '../fleet/coordinator.js'
import { keepRenewing, LEASE_MS, LINGERS_MS } from '../fleet/locks.js'
import { type ListedProcess, originsOf, type ProcessRecord } from '../fleet/registry.js'
import { type Action, ApiError, type Boot, isSamePlatform, NotAllowedYet, type PlatformApi } from '../platform.js'
import type { Config } from '../process/config.js'
import { beforeCall, retryDelayMs } from './policy.js'

const POLL_MS = 250
export const QUESTION_MS = 3000
const BLOCKED_MS = 50
/** A process whose event loop is blocked again and again must still get to its call. */
const MOST_CHECKS = 3

export interface Call {
  action: Action
  boot: Boot & { boot: string }
  /** Those of the boot's guarded processes. */
  origins(): string[]
  /** The lock's owner. */
  caller: string
  /** Set for a caller on the dyno itself. These files keep its processes apart where Redis cannot. */
  files?: { lock: FileLock; called: FileLock }
  retryMs: number
  /** For a caller that is out of work meanwhile, in place of `retryMs`. */
  haste?: { retryMs: number; timeoutMs: number }
  /** The caller sees that the boot is ending, or that its replacement is there. */
  hasEnded(): boolean | Promise<boolean>
  /** The caller may have missed another's call, so the platform is asked first. */
  isInDoubt?(): boolean
  /** False ends the retries. */
  isWanted?(): boolean
  onRetry?(message: string, delayMs: number): void
}

export interface CallFailure {
  text: string
  /** The platform's, if it answered. */
  status?: number
  isNotAllowedYet?: boolean
  /** A later call may pass. */
  isTemporary?: boolean
  /** When the first call that may have worked was sent. */
  calledAt?: number
}

export type Accepted = 'called' | 'called before' | 'ended'

interface Needs {
  coordinator: Coordinator
  api: PlatformApi
  clock: Clock
  signal?: AbortSignal
}

/** Rejects only when the signal aborts. */
export async function callOnce(call: Call, needs: Needs): Promise<Accepted | CallFailure> {
  const { coordinator, api, clock } = needs
  if (api.problem) return (await isBeingReplaced(call, coordinator)) ? 'called before' : { text: api.problem }
  const claim: LockClaim = { name: 'call', subject: call.boot.boot, owner: call.caller }
  const progress: Progress = { hasLock: false, askedAt: 0, calledAt: undefined }
  const stopRenewing = keepRenewing(async () => progress.hasLock && coordinator.takeLock(claim), clock)
  try {
    return await callWithRetries(call, claim, progress, needs)
  } finally {
    stopRenewing()
    // After a call that may have worked, the lock runs out by itself, and whoever has waited for it is in doubt.
    if (progress.calledAt === undefined) {
      call.files?.lock.free()
      void coordinator.freeLock(claim)
    }
  }
}

/** Someone's call for this boot was accepted, or its replacement is there. `api` is asked where Redis cannot tell. */
export async function isBeingReplaced(call: Call, coordinator: Coordinator, api?: PlatformApi): Promise<boolean> {
  const [answer, hasEnded] = await Promise.all([wasCalled(call, coordinator), call.hasEnded()])
  if (answer === 'yes' || hasEnded) return true
  return answer === 'unknown' && (await api?.isReplaced(call.boot, QUESTION_MS)) === true
}

interface Progress {
  hasLock: boolean
  /** When the lock was last asked for. */
  askedAt: number
  /** When we sent the first call that may have worked. */
  calledAt: number | undefined
}

async function callWithRetries(
  call: Call,
  claim: LockClaim,
  progress: Progress,
  needs: Needs,
): Promise<Accepted | CallFailure> {
  const { coordinator, api, clock, signal } = needs
  const { action, boot, haste } = call
  const { retryMs } = haste ?? call
  const timeoutMs = haste?.timeoutMs ?? Math.min(10_000, Math.max(1000, retryMs / 3))
  let failure: unknown
  // In haste the first question counts too.
  let giveUpAt = haste && clock.now() + retryMs
  for (let failures = 1; ; failures++) {
    const check = await checkBeforeCall(call, claim, progress, failures > 1, needs)
    if (check !== 'same boot' && check !== 'not known') return check
    giveUpAt ??= clock.now() + retryMs
    // A call whose reply was lost is repeated only once the platform shows that the same boot still runs.
    if (check === 'same boot' || progress.calledAt === undefined) {
      const sentAt = clock.dateNow()
      try {
        await api.call(action, boot.dyno, timeoutMs)
        progress.calledAt = sentAt
        return await noteCall(call, coordinator)
      } catch (error) {
        failure = error
        if (error instanceof ApiError && error.mayHaveActed) progress.calledAt ??= sentAt
      }
    }
    signal?.throwIfAborted()
    const delayMs = retryDelayMs(failures, clock.jitter())
    if (!(failure instanceof ApiError && failure.isTemporary) || clock.now() + delayMs > giveUpAt) break
    call.onRetry?.(failure.message, delayMs)
    if (await until(() => call.isWanted?.() === false, { timeoutMs: delayMs, everyMs: POLL_MS, signal, clock })) break
  }
  if (progress.calledAt !== undefined && (await call.hasEnded())) return 'ended'
  return { ...failureOf(failure), calledAt: progress.calledAt }
}

export function failureOf(error: unknown): CallFailure {
  const { status, isTemporary } = error instanceof ApiError ? error : { status: undefined, isTemporary: false }
  return { text: messageOf(error), status, isTemporary, isNotAllowedYet: error instanceof NotAllowedYet }
}

/** Resolves with the result if no call is to be made, and otherwise with what the platform has shown. */
async function checkBeforeCall(
  call: Call,
  claim: LockClaim,
  progress: Progress,
  isRetry: boolean,
  needs: Needs,
): Promise<'same boot' | 'not known' | Accepted | CallFailure> {
  const { coordinator, api, clock, signal } = needs
  for (let tries = 1; ; tries++) {
    const right = await waitForRight(call, claim, progress, needs)
    if (right !== 'call' && right !== 'ask first') return right
    // Between two tries, anything may have replaced the dyno.
    const asks = right === 'ask first' || isRetry || tries > 1 || call.isInDoubt?.()
    const isReplaced = asks ? await api.isReplaced(call.boot, QUESTION_MS, progress.calledAt) : undefined
    if (isReplaced) return progress.calledAt === undefined ? 'ended' : noteCall(call, coordinator)
    await hearSignals(clock, signal)
    // A blocked event loop may have let the lock run out since it was asked for.
    if (clock.now() - progress.askedAt < LEASE_MS || tries === MOST_CHECKS)
      return isReplaced === false ? 'same boot' : 'not known'
  }
}

/** After a blocked event loop, timers and replies can be handled before a SIGTERM that came long ago. */
async function hearSignals(clock: Clock, signal: AbortSignal | undefined): Promise<void> {
  for (let tries = 0, tookMs = BLOCKED_MS; tookMs >= BLOCKED_MS && tries < MOST_CHECKS; tries++) {
    const startedAt = clock.now()
    await sleep(1, signal, clock)
    tookMs = clock.now() - startedAt
  }
}

/** Waits until we are the only caller, or need not call. */
async function waitForRight(
  call: Call,
  claim: LockClaim,
  progress: Progress,
  { coordinator, clock, signal }: Needs,
): Promise<'call' | 'ask first' | Accepted | CallFailure> {
  let result: 'call' | 'ask first' | Accepted | undefined
  let hasWaited = false
  let isUnknown = false
  const isSettled = async (): Promise<boolean> => {
    progress.askedAt = clock.now()
    // In this order, so that the last holder's call is noted before we look for it.
    const [inRedis, isFirst, called, hasEnded] = await Promise.all([
      coordinator.takeLock(claim),
      // An earlier caller may have died between its call and its note of it.
      coordinator.takeLock({ ...claim, name: 'caller' }, LINGERS_MS),
      wasCalled(call, coordinator),
      call.hasEnded(),
    ])
    // Two processes that each held one of the two locks would wait for each other.
    if (inRedis === 'no') call.files?.lock.free()
    const hasLock = inRedis !== 'no' && call.files?.lock.take() === false ? 'no' : inRedis
    const calledHere = call.files?.called.isTaken()
    const verdict = beforeCall({ hasLock, wasCalled: calledHere ? 'yes' : called, isOwnDyno: call.files !== undefined })
    progress.hasLock = hasLock !== 'no'
    isUnknown = hasLock === 'unknown' || called === 'unknown'
    if (verdict === 'called before') result = verdict
    else if (hasEnded) result = 'ended'
    else if (verdict !== 'wait') result = hasWaited || isFirst === 'no' ? 'ask first' : verdict
    hasWaited = true
    return result !== undefined
  }
  // The holder needs its time for retries, and then its lock has to run out.
  await until(isSettled, { timeoutMs: 2 * call.retryMs + 30_000, everyMs: POLL_MS, signal, clock })
  const why = isUnknown
    ? `Redis does not answer (${coordinator.fault})`
    : 'Something else is restarting it, and has not finished'
  return result ?? { text: why }
}

/** An operator may call again for a dyno that has outlived a call by minutes. A dyno never does so for itself. */
async function wasCalled({ boot, origins, files }: Call, coordinator: Coordinator): Promise<Answer> {
  if (files?.called.isTaken()) return 'yes'
  return files
    ? coordinator.wasCalled(boot.boot, origins().slice(0, 1))
    : coordinator.wasCalled(boot.boot, origins(), LINGERS_MS)
}

async function noteCall({ boot, origins, files }: Call, coordinator: Coordinator): Promise<'called'> {
  files?.called.take()
  const all = origins()
  // A dyno with no guard has only its name.
  await (all.length > 0 ? coordinator.noteCall(boot.boot, all) : coordinator.noteCall(boot.dyno, [boot.dyno]))
  return 'called'
}

// The call that restarts this process's own dyno. The watchdog's thread makes it too.

type Own = Pick<Config, 'settings' | 'me'>

/** For lookups, on top of the time for retries. */
const SLACK_MS = 30_000

export function ownCall(own: Own, coordinator: Coordinator, machine: Machine, siblings: () => ProcessRecord[]): Call {
  const { me, settings } = own
  const name = `${settings.appName} ${settings.apiUrl} ${me.boot}`
  return {
    action: 'restart',
    boot: me,
    origins: () => originsOf([me, ...siblings()]),
    caller: me.id,
    files: {
      lock: machine.fileLock(name, settings.apiRetryMs + SLACK_MS),
      called: machine.fileLock(`called ${name} ${me.origin}`, Number.POSITIVE_INFINITY),
    },
    retryMs: settings.apiRetryMs,
    async hasEnded() {
      const all = await coordinator.processes()
      return all !== 'unknown' && hasReplacement(own, all)
    },
  }
}

/** A later boot has reported in under our name, as in a deploy with preboot. */
function hasReplacement({ settings, me }: Own, all: ListedProcess[]): boolean {
  const servesHere = typeOf(me.dyno) === 'web' && all.some(({ id, servesRequests }) => id === me.id && servesRequests)
  const isOtherBoot = (one: ProcessRecord): boolean =>
    // With no dyno id each manager names a boot of its own, and one dyno can have two.
    (one.boot !== me.boot && (settings.dynoId !== undefined || !(me.bootIsExact || one.bootIsExact))) ||
    // Whatever its id, a dyno has only one PORT.
    (servesHere && one.servesRequests && one.origin !== undefined && one.origin !== me.origin)
  const isLater = (one: ListedProcess): boolean => one.health === 'ok' && one.startedAt > me.startedAt
  return all.some((one) => one.dyno === me.dyno && isSamePlatform(one, me) && isLater(one) && isOtherBoot(one))
}
