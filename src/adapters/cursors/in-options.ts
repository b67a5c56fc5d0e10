// Bee-Queue keeps a job as one JSON text, and has no locks. The cursor is one of its options, with its writer's name.
import { randomUUID } from 'node:crypto'
import { parseObject } from '../../base/text.js'
import { CURSOR_FIELD, type CursorStore } from './store.js'

export interface BeeJob {
  id: string
  status: string
  progress?: unknown
  options: object
  queue: {
    toKey(name: string): string
    client: { eval(all: unknown[], done: (error: Error | null, result: unknown) => void): void }
  }
}

interface Stored {
  options?: { [CURSOR_FIELD]?: { json?: string } }
}

const UNLESS_ACTIVE = `
local stored, isActive = redis.call('HGET', KEYS[1], ARGV[1]), false
for _, id in ipairs(redis.call('LRANGE', KEYS[2], 0, -1)) do isActive = isActive or id == ARGV[1] end
if not (stored and isActive) then return 0 end`

const READ = `${UNLESS_ACTIVE}
return stored`

const WRITE = `${UNLESS_ACTIVE}
if not string.find(stored, ARGV[2], 1, true) then return 0 end
redis.call('HSET', KEYS[1], ARGV[1], ARGV[3])
return 1`

export function inOptions(job: BeeJob): CursorStore {
  const { queue } = job
  const writer = randomUUID()
  let stored: Stored = {}
  const call = (lua: string, ...values: string[]): Promise<unknown> =>
    new Promise((resolve, reject) =>
      queue.client.eval([lua, 2, queue.toKey('jobs'), queue.toKey('active'), job.id, ...values], (error, result) =>
        error ? reject(error) : resolve(result),
      ),
    )
  // From the stored text, since the app may have changed `job.data` in memory.
  const write = async (json: string | undefined, ifItHolds: string): Promise<boolean> => {
    const options = { ...stored.options, [CURSOR_FIELD]: { json, writer } }
    return (await call(WRITE, ifItHolds, JSON.stringify({ ...stored, options, progress: job.progress }))) === 1
  }
  return {
    async open(run) {
      const text = await call(READ)
      if (typeof text !== 'string') return undefined
      stored = parseObject(text) ?? {}
      const json = stored.options?.[CURSOR_FIELD]?.json
      if (!(await write(json, ''))) return undefined
      // Bee-Queue stores the options itself with each result.
      Object.defineProperty(job.options, CURSOR_FIELD, {
        get: () => (job.status === 'succeeded' ? undefined : { json: run.json ?? json, writer }),
        enumerable: true,
        configurable: true,
      })
      return { json }
    },
    write: (json) => write(json, writer),
  }
}
