// A dead worker's jobs go back through BullMQ's own stall check, so that its counts and events are as after any stall.
import { ignore, tryWithin } from '../../base/time.js'
import { BEAT_MS } from '../../core/fleet/registry.js'
import type { Recovery } from '../../core/jobs/attached.js'
import { clientOf, runScript, type Worker } from './internals.js'

const CLIENT_ID_MS = 200
/** A process that died just before its next beat may have renewed a lock this long after its last. */
const LAST_RENEWAL_MS = BEAT_MS + 2000

const FRESHEST_LOCK = `
local freshest = -1
for _, id in ipairs(redis.call('LRANGE', KEYS[1], 0, -1)) do
  local lock = ARGV[1] .. id .. ':lock'
  if string.sub(redis.call('GET', lock) or '', 1, #ARGV[2]) == ARGV[2] then
    freshest = math.max(freshest, redis.call('PTTL', lock))
  end
end
return freshest`

/** The check moves each marked job that has no lock. Only the dead worker's stay marked, so no other goes sooner. */
const UNLOCK = `
local active, stalled, check = unpack(KEYS)
local base, tokens, at, known, jobs = ARGV[1], ARGV[2], tonumber(ARGV[3]), {}, {}
for i = 4, #ARGV do known[ARGV[i]] = true end
for _, id in ipairs(redis.call('LRANGE', active, 0, -1)) do
  local token = redis.call('GET', base .. id .. ':lock')
  local hasRunOut = not token and known[id] and (tonumber(redis.call('HGET', base .. id, 'processedOn')) or at) <= at
  if hasRunOut or (token and string.sub(token, 1, #tokens) == tokens) then
    if #jobs == 0 then redis.call('DEL', stalled) end
    redis.call('DEL', base .. id .. ':lock')
    redis.call('SADD', stalled, id)
    table.insert(jobs, { id, redis.call('HGET', base .. id, 'name') or '' })
  end
end
local leftMs = redis.call('PTTL', check)
if #jobs > 0 then redis.call('DEL', check) end
return { leftMs, jobs }`

/** The next ordinary check stays when it was due, however many workers die. */
const KEEP_SCHEDULE = `return redis.call('PEXPIRE', KEYS[1], math.max(1, tonumber(ARGV[1])))`

export function recoveryOf(worker: Worker): Recovery {
  const base = worker.toKey('')
  const keys = ['active', 'stalled', 'stalled-check'].map((name) => worker.toKey(name))
  let asked: { stream: unknown; id: Promise<unknown> } | undefined

  async function clientId(): Promise<unknown> {
    const client = await clientOf(worker)
    if (!asked || asked.stream !== client?.stream)
      asked = { stream: client?.stream, id: Promise.resolve(client?.client?.('ID')).catch(ignore) }
    return asked.id
  }

  return {
    queue: base,
    holder: async () => ({
      name: worker.name,
      queue: base,
      tokens: `${worker.id}:`,
      lockMs: worker.opts.lockDuration,
      clientId: Number(await tryWithin(CLIENT_ID_MS, clientId)) || undefined,
      hasSandbox: worker.childPool !== undefined || undefined,
    }),
    async showLife({ tokens, lockMs, clientId: id }, silentMs) {
      const leftMs = Number(await runScript(worker, FRESHEST_LOCK, keys.slice(0, 1), base, tokens))
      if (leftMs >= 0 && silentMs - (lockMs - leftMs) > LAST_RENEWAL_MS) return 'yes'
      // A hosted Redis may refuse this.
      const listed = id && (await (await clientOf(worker))?.client?.('LIST').catch(ignore))
      if (!listed) return 'unknown'
      return new RegExp(`^id=${id} `, 'm').test(String(listed)) ? 'yes' : 'no'
    },
    async takeBack({ tokens }, known, at) {
      const unlocked = await runScript(worker, UNLOCK, keys, base, tokens, String(at), ...known)
      const [leftMs, jobs] = unlocked as [number, [string, string][]]
      if (jobs.length === 0) return []
      await worker.moveStalledJobsToWait?.()
      await runScript(worker, KEEP_SCHEDULE, keys.slice(2), String(leftMs))
      return jobs.map(([id, name]) => ({ id, name }))
    },
  }
}
