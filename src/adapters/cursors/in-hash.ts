// BullMQ on Redis, and Bull: a field of the job's own hash, written only under the job's lock.
import { CURSOR_FIELD, type CursorStore, followingMoves } from './store.js'

export interface HashedJob {
  key: string
  token: string
  /** Where one token serves all of a worker's runs, this tells them apart. */
  processedOn?: number
  run(lua: string, keys: string[], ...values: string[]): Promise<unknown>
}

const UNLESS_OURS = `
if redis.call('GET', KEYS[2]) ~= ARGV[1] or redis.call('EXISTS', KEYS[1]) == 0 then return 0 end
if ARGV[2] ~= '' and redis.call('HGET', KEYS[1], 'processedOn') ~= ARGV[2] then return 0 end`

const READ = `${UNLESS_OURS}
return redis.call('HGET', KEYS[1], '${CURSOR_FIELD}') or ''`

const WRITE = `${UNLESS_OURS}
redis.call('HSET', KEYS[1], '${CURSOR_FIELD}', ARGV[3])
return 1`

const CLEAR = `
if redis.call('HEXISTS', KEYS[1], 'finishedOn') == 1 then redis.call('HDEL', KEYS[1], '${CURSOR_FIELD}') end
return 1`

export function inHash(job: object, { key, token, processedOn, run }: HashedJob): CursorStore {
  const call = (lua: string, ...more: string[]): Promise<unknown> =>
    run(lua, [key, `${key}:lock`], token, String(processedOn ?? ''), ...more)
  return followingMoves(job, {
    async open() {
      const json = await call(READ)
      return typeof json === 'string' ? { json: json || undefined } : undefined
    },
    write: async (json) => (await call(WRITE, json)) === 1,
    clear: () => call(CLEAR),
  })
}
