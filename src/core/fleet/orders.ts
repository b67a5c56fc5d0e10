// An order is stored for one boot and then announced. A process reads the stored orders on every announcement,
// beat and reconnect, so one that it missed still arrives.
import { randomUUID } from 'node:crypto'
import { script } from '../../redis/script.js'
import type { Store } from '../../redis/store.js'

export interface Cause {
  /** One word, such as `memory`. A feature may add its own. */
  kind: string
  /** A clause that follows the dyno's name: "uses 468 MB, over MAX_RSS (450 MB)". */
  text: string
  bytes?: number
  limitBytes?: number
}

export function isForMemory(cause: Cause | undefined): boolean {
  return cause?.kind === 'memory' || cause?.kind === 'heap' || cause?.kind === 'log'
}

/** Such a restart can wait, and a job that it interrupted might have finished with no guard. */
export function canWait(cause: Cause): boolean {
  return cause.kind === 'uptime' || cause.kind === 'hung'
}

export interface Order {
  id: string
  /**
   * `quiet` lasts until `resume`. `drain` lasts while its sender renews it. `restart` starts the usual restart.
   * `exit` drains and exits. `drill` is a restart by one process, which goes on while its sender renews it.
   */
  kind: 'quiet' | 'resume' | 'drain' | 'restart' | 'exit' | 'drill'
  /** The processes that the sender saw. */
  targets: string[]
  /** Their origins. Another process of one of these joins them. */
  origins?: string[]
  cause?: Cause
  /** The process that leads a restart, for its siblings to take over from. */
  leaderPid?: number
  /**
   * For a drain that runs out with no sender: `quiet` is an operator's quiet with an end, and `held` is what a hold
   * leaves behind. A resume ends both. Any other slot is that of
   * an order which this one withdraws.
   */
  slot?: string
}

export interface LiveOrder extends Order {
  /** Undefined for an order that lasts; zero or less for one that has run out. */
  leftMs?: number
}

/** An order that nobody picks up in this time is void. */
export const PICK_UP_MS = 60_000
const KEPT_MS = 3_600_000
/** As a time to last. A process only estimates Redis's clock. */
export const HAS_RUN_OUT = -1000

export function newOrder(kind: Order['kind'], targets: string[], more: Partial<Order> = {}): Order {
  return { id: randomUUID(), kind, targets, ...more }
}

/** A later quiet or resume replaces an earlier one. Drains from several senders stand side by side. */
export function slotOf({ kind, id, slot }: Order): string {
  return kind === 'drain' ? (slot ?? id) : kind === 'resume' ? 'quiet' : kind
}

const SEND = script<null>(`
local order = ARGV[2]
if ARGV[3] ~= '0' then order = '{"expiresAt":' .. string.format('%d', now + ARGV[3]) .. ',' .. string.sub(order, 2) end
local stored = redis.call('HGETALL', KEYS[1])
for i = 1, #stored, 2 do
  local expiresAt = string.match(stored[i + 1], '^{"expiresAt":(%d+)')
  if expiresAt and tonumber(expiresAt) < now - 60000 then redis.call('HDEL', KEYS[1], stored[i]) end
end
redis.call('HSET', KEYS[1], ARGV[1], order)
if redis.call('PTTL', KEYS[1]) < tonumber(ARGV[4]) then redis.call('PEXPIRE', KEYS[1], ARGV[4]) end
publish(ARGV[5], '')
`)

/** Sending the same order again renews it. */
export async function sendOrder(store: Store, boot: string, order: Order, lastsMs = 0): Promise<void> {
  const { keys } = store
  await SEND(
    store,
    [keys.orders(boot)],
    slotOf(order),
    JSON.stringify(order),
    lastsMs,
    lastsMs ? lastsMs + PICK_UP_MS : KEPT_MS,
    keys.channels.orders(boot),
  )
}

/** Sent with `HAS_RUN_OUT`, it takes the order's place. An empty place would tell nothing: Redis may have lost its data. */
export function withdrawalOf(order: Order): Order {
  return newOrder('drain', [], { id: `not ${order.id}`, slot: slotOf(order) })
}

export function withdrawOrder(store: Store, boot: string, order: Order): Promise<void> {
  return sendOrder(store, boot, withdrawalOf(order), HAS_RUN_OUT)
}
