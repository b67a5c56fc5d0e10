// What the team is yet to be told, by topic. A process that ends while it sends leaves the message to the next.

import type { Stored } from '../../core/feature.js'
import { script } from '../../redis/script.js'
import type { Store } from '../../redis/store.js'

export const QUIET_MS = 3_600_000
const CLAIM_MS = 20_000
const RETRY_MS = 300_000
const KEPT_MS = 3 * 86_400_000

export interface Due {
  topic: string
  /** The first, until one has been sent, and then the latest. */
  json: string
  /** Since the last message. */
  count: number
  isFirst: boolean
}

export const outboxKey = ({ keys }: Pick<Store, 'keys'>): string => keys.of('outbox')

export const STORED_NOTICES: Stored = { keysOf: (store) => [outboxKey(store)] }

const ENTRY = `
local function read(topic)
  return cjson.decode(redis.call('HGET', KEYS[1], topic) or '{"count":0,"sent":0,"notBefore":0}')
end
local function write(topic, entry)
  redis.call('HSET', KEYS[1], topic, cjson.encode(entry))
  redis.call('PEXPIRE', KEYS[1], ${KEPT_MS})
end
`

const ADD = script<null>(`${ENTRY}
local entry = read(ARGV[1])
if entry.sent > 0 or entry.count == 0 or ARGV[3] == 'true' then entry.json = ARGV[2] end
entry.count, entry.at = entry.count + 1, now
write(ARGV[1], entry)
`)

const CLAIM = script<[number, [string, string, number, number][]]>(`${ENTRY}
local due, waitMs = {}, ${QUIET_MS}
for _, topic in ipairs(redis.call('HKEYS', KEYS[1])) do
  local entry = read(topic)
  if now - (entry.at or 0) > ${KEPT_MS} then
    redis.call('HDEL', KEYS[1], topic)
  elseif entry.count > 0 and now >= entry.notBefore then
    entry.notBefore = now + ${CLAIM_MS}
    write(topic, entry)
    table.insert(due, { topic, entry.json, entry.count, entry.sent })
  elseif entry.count > 0 then
    waitMs = math.min(waitMs, entry.notBefore - now)
  end
end
return { waitMs, due }
`)

const SETTLE = script<null>(`${ENTRY}
local entry = read(ARGV[1])
entry.count, entry.sent, entry.notBefore = entry.count - ARGV[2] * ARGV[3], entry.sent + ARGV[3], now + ARGV[4]
write(ARGV[1], entry)
`)

export async function addToOutbox(store: Store, topic: string, json: string, replaces = false): Promise<void> {
  await ADD(store, [outboxKey(store)], topic, json, String(replaces))
}

/** `waitMs` is the time until another falls due. */
export async function claimDue(store: Store): Promise<{ due: Due[]; waitMs: number }> {
  const [waitMs, rows] = await CLAIM(store, [outboxKey(store)])
  return { waitMs, due: rows.map(([topic, json, count, sent]) => ({ topic, json, count, isFirst: sent === 0 })) }
}

/** A message counts as sent once it has left, so that a slow receiver does not get it twice. */
export async function markSent(store: Store, { topic, count }: Due, quietMs: number): Promise<void> {
  await SETTLE(store, [outboxKey(store)], topic, count, 1, quietMs)
}

export async function markFailed(store: Store, { topic, count }: Due, wasMarkedSent: boolean): Promise<void> {
  await SETTLE(store, [outboxKey(store)], topic, count, wasMarkedSent ? -1 : 0, RETRY_MS)
}
