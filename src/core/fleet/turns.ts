// Dynos of one process type take turns to be out of work.
import { type Member, mayBeRenamed } from '../../base/dyno-name.js'
import { script } from '../../redis/script.js'
import type { Store } from '../../redis/store.js'
import type { ProcessRecord } from './registry.js'

/** Longer than other leases, since the jobs of a dyno that drains may block its event loop, and with it the renewals. */
export const TURN_LEASE_MS = 30_000
/** After the API call, the turn waits this long at most for the replacement. */
export const REPLACEMENT_MS = 180_000

export type TurnHolder = Pick<ProcessRecord, 'dyno' | 'type' | 'boot' | 'isRenamed'>

/** How many dynos of a type may be out of work at once. */
export interface TurnLimit {
  dynos?: number
  percent?: number
  /** With the dynos that have no guard, and so are not in the registry. */
  fleetSize?: number
}

const TAKE = script<number>(`
local dyno, boot, percent, most = ARGV[1], ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])
local others, turns = 0, redis.call('HGETALL', KEYS[1])
for i = 1, #turns, 2 do
  local turn = cjson.decode(turns[i + 1])
  if turn.expiresAt < now then redis.call('HDEL', KEYS[1], turns[i])
  elseif turns[i] ~= dyno then others = others + 1
  elseif turn.called and turn.boot == boot and ARGV[6] ~= 'called' then return 1 end
end
if percent > 0 then
  local fleet = math.max(tonumber(ARGV[8]), redis.call('ZCARD', KEYS[2]))
  most = math.floor(fleet * percent / 100)
end
if ARGV[7] ~= 'force' and others >= math.max(1, most) then return 0 end
redis.call('HSET', KEYS[1], dyno, cjson.encode({ boot = boot, called = ARGV[6] == 'called', expiresAt = now + ARGV[5] }))
redis.call('PEXPIRE', KEYS[1], ${REPLACEMENT_MS})
return 1
`)

const FREE = script<null>(`
local turn = redis.call('HGET', KEYS[1], ARGV[1])
turn = turn and cjson.decode(turn)
if turn and turn.boot == ARGV[2] and (not turn.called or ARGV[3] == 'true') then redis.call('HDEL', KEYS[1], ARGV[1]) end
`)

export interface Turn {
  take(limit: TurnLimit): Promise<boolean>
  /** Takes or renews it whatever the others do. */
  keep(): Promise<void>
  /** Leaves it for the replacement to free. Another process of the boot then cannot shorten it. */
  leaveForReplacement(): Promise<void>
  free(hasLeft: boolean): Promise<void>
}

export function turn(store: Store, { dyno, type, boot }: TurnHolder): Turn {
  const keys = [store.keys.turns(type), store.keys.dynos(type)]
  const force = async (lastsMs: number, phase: string): Promise<void> =>
    void (await TAKE(store, keys, dyno, boot, 0, 0, lastsMs, phase, 'force', 0))
  return {
    take: async ({ dynos = 0, percent = 0, fleetSize = 0 }) =>
      (await TAKE(store, keys, dyno, boot, percent, dynos, TURN_LEASE_MS, '', '', fleetSize)) === 1,
    keep: () => force(TURN_LEASE_MS, ''),
    leaveForReplacement: () => force(REPLACEMENT_MS, 'called'),
    free: async (hasLeft) => void (await FREE(store, keys, dyno, boot, String(hasLeft))),
  }
}

const ARRIVE = script<null>(`
local dyno, boot, renamed = ARGV[1], ARGV[2], ARGV[3] == 'true'
local own = redis.call('HGET', KEYS[1], dyno)
if own then
  own = cjson.decode(own)
  if own.boot ~= boot or own.called then redis.call('HDEL', KEYS[1], dyno) end
elseif renamed and redis.call('SET', KEYS[3], 1, 'NX', 'PX', ${REPLACEMENT_MS}) then
  local turns = redis.call('HGETALL', KEYS[1])
  for i = 1, #turns, 2 do
    if cjson.decode(turns[i + 1]).called then
      redis.call('ZREM', KEYS[2], turns[i])
      return redis.call('HDEL', KEYS[1], turns[i])
    end
  end
end
`)

/** A process whose own dyno is on its way out replaces nobody, and must not free that dyno's turn. */
export function mayArrive({ ready, state }: Pick<ProcessRecord, 'ready' | 'state'>, wasCalled: boolean): boolean {
  return ready && !wasCalled && state !== 'draining' && state !== 'stopping'
}

/** A new process reports in, which frees the turn of the dyno that it replaces. */
export async function arrive(store: Store, me: TurnHolder): Promise<void> {
  const keys = [store.keys.turns(me.type), store.keys.dynos(me.type), store.keys.lock('arrived', me.boot)]
  await ARRIVE(store, keys, me.dyno, me.boot, String(mayBeRenamed(me)))
}

// A dyno that keeps restarting soon after boot has a limit that is too low. The count outlives each boot.

const QUICK_KEPT_MS = 2 * 3_600_000

// Where replacements get new names, the whole process type shares a count.
function quickKeyOf(store: Store, slot: Member): string {
  return store.keys.quick(mayBeRenamed(slot) ? slot.type : slot.dyno)
}

export async function quickRestarts(store: Store, slot: Member): Promise<number> {
  const quick = Number(await store.redis.get(quickKeyOf(store, slot)))
  if (!mayBeRenamed(slot)) return quick
  return Math.floor(quick / Math.max(1, await store.redis.zcard(store.keys.dynos(slot.type))))
}

export async function countRestart(store: Store, slot: Member, wasQuick: boolean): Promise<void> {
  const key = quickKeyOf(store, slot)
  if (wasQuick) await store.redis.multi().incr(key).pexpire(key, QUICK_KEPT_MS).exec()
  else await store.redis.del(key)
}
