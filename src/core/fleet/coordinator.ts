// What processes and operators agree on for a restart: locks, turns, orders and who is there. No method rejects.
// Each answers `unknown` when Redis is down, is late or refuses, and a write that is unknown may have been made.
import { type Answer, tryRedis } from '../../redis/answers.js'
import { explain } from '../../redis/connection.js'
import type { Store } from '../../redis/store.js'
import { Beats } from './beats.js'
import { callAgeMs, type LockName, lock, noteCall } from './locks.js'
import { type Order, sendOrder, withdrawOrder } from './orders.js'
import { type Beat, type ListedProcess, listProcesses, type ProcessRecord } from './registry.js'
import { arrive, countRestart, quickRestarts, type TurnHolder, type TurnLimit, turn } from './turns.js'

export type Written = Exclude<Answer, 'no'>

export interface LockClaim {
  name: LockName
  subject: string
  owner: string
}

export interface Coordinator {
  /** False where no Redis is set. Every answer is then unknown, and asking again is no use. */
  readonly isConfigured: boolean
  /** It has a connection now. */
  readonly isUp: boolean
  /** Why the last unknown answer was unknown. */
  readonly fault: string

  /** Takes the lock, or renews it for its owner. */
  takeLock(claim: LockClaim, lastsMs?: number): Promise<Answer>
  /** It does nothing to another owner's. */
  freeLock(claim: LockClaim): Promise<Written>

  /** A turn is a dyno's right to be out of work. */
  takeTurn(holder: TurnHolder, limit: TurnLimit): Promise<Answer>
  /** Takes or renews it whatever the other dynos do. */
  keepTurn(holder: TurnHolder): Promise<Written>
  /** Keeps it until the replacement has arrived. */
  leaveTurn(holder: TurnHolder): Promise<Written>
  /** One that was left is freed only by whoever `hasLeft` it. */
  freeTurn(holder: TurnHolder, hasLeft: boolean): Promise<Written>
  /** A new process is ready, which frees the turn of the dyno that it replaces. */
  arrive(holder: TurnHolder): Promise<Written>

  /** Records that the platform has accepted a restart of the processes with these origins. */
  noteCall(boot: string, origins: string[]): Promise<Written>
  /** Yes if that was noted for all of these origins, and less than `withinMs` ago. */
  wasCalled(boot: string, origins: string[], withinMs?: number): Promise<Answer>

  /** How many restarts in a row came soon after boot. */
  quickRestarts(holder: TurnHolder): Promise<number | 'unknown'>
  countRestart(holder: TurnHolder, wasQuick: boolean): Promise<Written>

  /** Sending the same order again renews it. With no `lastsMs` it lasts. */
  sendOrder(boot: string, order: Order, lastsMs?: number): Promise<Written>
  withdrawOrder(boot: string, order: Order): Promise<Written>

  /** Writes a process's record, and reads what concerns its boot. `announce` also pushes it to whoever waits on it. */
  beat(record: ProcessRecord, announce: boolean): Promise<Beat | 'unknown'>
  processes(): Promise<ListedProcess[] | 'unknown'>
}

type Act<Result> = (store: Store) => Promise<Result>

/** `store` is asked each time, since a guard may be given its Redis later. */
export function redisCoordinator(store: () => Store | undefined): Coordinator {
  const beats = new Beats()
  let lastError = ''

  async function read<Result>(act: Act<Result>): Promise<Result | 'unknown'> {
    const noting: Act<Result> = (up) =>
      act(up).catch((error) => {
        lastError = explain(error)
        throw error
      })
    return (await tryRedis(store(), noting)) ?? 'unknown'
  }
  const ask = (question: Act<boolean>): Promise<Answer> => read(async (up) => ((await question(up)) ? 'yes' : 'no'))
  const write = (act: Act<unknown>): Promise<Written> => read((up) => act(up).then(() => 'yes' as const))

  return {
    get isConfigured() {
      return store() !== undefined
    },
    get isUp() {
      return store()?.isUp === true
    },
    get fault() {
      return store()?.fault ?? (this.isUp ? lastError : 'the connection is closed')
    },

    takeLock: ({ name, subject, owner }, lastsMs) => ask((up) => lock(up, name, subject, owner).take(lastsMs)),
    freeLock: ({ name, subject, owner }) => write((up) => lock(up, name, subject, owner).free()),

    takeTurn: (holder, limit) => ask((up) => turn(up, holder).take(limit)),
    keepTurn: (holder) => write((up) => turn(up, holder).keep()),
    leaveTurn: (holder) => write((up) => turn(up, holder).leaveForReplacement()),
    freeTurn: (holder, hasLeft) => write((up) => turn(up, holder).free(hasLeft)),
    arrive: (holder) => write((up) => arrive(up, holder)),

    noteCall: (boot, origins) => write((up) => noteCall(up, boot, origins)),
    wasCalled: (boot, origins, withinMs = Number.POSITIVE_INFINITY) =>
      ask(async (up) => {
        const ages = await Promise.all(origins.map((origin) => callAgeMs(up, boot, origin)))
        return ages.length > 0 && Math.max(...ages) < withinMs
      }),

    quickRestarts: (holder) => read((up) => quickRestarts(up, holder)),
    countRestart: (holder, wasQuick) => write((up) => countRestart(up, holder, wasQuick)),

    sendOrder: (boot, order, lastsMs) => write((up) => sendOrder(up, boot, order, lastsMs)),
    withdrawOrder: (boot, order) => write((up) => withdrawOrder(up, boot, order)),

    beat: (record, announce) => read((up) => beats.send(up, record, announce)),
    processes: () => read(listProcesses),
  }
}
