// What a process tells the operator who has ordered it to drill.
import { parseObject } from '../../base/text.js'
import type { RestartStep } from '../../core/restart/request.js'
import { script } from '../../redis/script.js'
import type { Store } from '../../redis/store.js'

const KEPT_MS = 3_600_000

export type DrillNews =
  | { kind: 'heard'; hasDynoId: boolean }
  | { kind: 'passed'; step: RestartStep }
  /** The call went wrong. `status` is the platform's, if it answered. */
  | { kind: 'refused'; text: string; status?: number }
  /** The attempt is over, and the process is still there. */
  | { kind: 'ended'; outcome: string }

const TELL = script<null>(`
redis.call('RPUSH', KEYS[1], '{"at":' .. string.format('%d', now) .. ',' .. string.sub(ARGV[1], 2))
redis.call('PEXPIRE', KEYS[1], ${KEPT_MS})
`)

export async function tellDrill(store: Store, id: string, news: DrillNews): Promise<void> {
  await TELL(store, [store.keys.of('drill', id)], JSON.stringify(news))
}

/** Oldest first, with Redis's time. */
export async function readDrill(store: Store, id: string): Promise<(DrillNews & { at: number })[]> {
  const all = await store.redis.lrange(store.keys.of('drill', id), 0, -1)
  return all.flatMap((json) => parseObject<DrillNews & { at: number }>(json) ?? [])
}
