// Sends a BullMQ queue's quarantined job names to a queue of their own, and follows the list.

import { clientOf } from '../../adapters/bullmq/internals.js'
import { queueAddressOf } from '../../adapters/bullmq/notes.js'
import { quarantineName, routeByName } from '../../adapters/bullmq/quarantine.js'
import { routeOf } from '../../adapters/clients.js'
import { hasMethods } from '../../base/shapes.js'
import { cancel, coalesce, every, ignore, tryWithin } from '../../base/time.js'
import { registerQueues } from '../../core/fleet/queues.js'
import { platformHere } from '../../platforms/detect.js'
import { addressOf } from '../../redis/connection.js'
import { shareStore } from '../../redis/store.js'
import { readSettings } from '../../settings/read.js'
import type { SettingOptions } from '../../settings/table.js'
import { quarantineKeys, readQuarantine } from './redis.js'

/** The first `add` waits this long at most for the list. No later one waits at all. */
const FIRST_READ_MS = 500
const REREAD_MS = 60_000

const routed = new WeakSet<object>()

export function route<Queue extends object>(queue: Queue, options: SettingOptions): Queue {
  if (!hasMethods(queue, 'add', 'addBulk', 'getJobSchedulers'))
    throw new TypeError('heroku-jobs: quarantine() takes a BullMQ Queue.')
  const { settings } = readSettings(options)
  if (routed.has(queue) || settings.disabled) return queue
  routed.add(queue)
  let names: ReadonlySet<string> = new Set(settings.quarantine)
  const address = addressOf(settings, platformHere(settings))
  if (!address) {
    routeByName(queue as never, async () => names, ignore)
    return queue
  }

  const { store, release } = shareStore(address)
  const read = coalesce(async () => {
    names = await readQuarantine(store, settings.quarantine)
  })
  const reread = (): void => void read().catch(ignore)
  void store.listen(quarantineKeys(store).changed, reread)
  // Nothing is sent on this channel. Commands count its listeners.
  const { name, opts } = queue as unknown as { name: string; opts: { prefix?: string } }
  const presence = quarantineKeys(store).routes(opts.prefix ?? 'bull', name)
  void store.listen(presence, reread)
  const timer = every(REREAD_MS, reread)
  const stopHearingReady = store.onReady(reread)
  const firstRead = tryWithin(FIRST_READ_MS, () => store.connected().then(read))
  const register = async (registered: string): Promise<void> => {
    const [address, route] = await Promise.all([
      queueAddressOf(queue as never),
      clientOf(queue as never).then(routeOf),
      firstRead,
    ])
    await registerQueues(store, [{ ...address, name: registered, route }])
  }
  register(name).catch(ignore)
  routeByName(
    queue as never,
    () => firstRead.then(() => names),
    () => {
      if (!routed.delete(queue)) return
      cancel(timer)
      stopHearingReady()
      store.unlisten(quarantineKeys(store).changed, reread)
      store.unlisten(presence, reread)
      release()
    },
    // It may never get a worker, which is then for the commands to say.
    () => void register(quarantineName(name)).catch(ignore),
  )
  return queue
}
