// Tells a queue's connection that is stuck from a Redis that is out: only in the first case can a new one write.
import { messageOf } from '../base/text.js'
import { keptFor, tryWithin } from '../base/time.js'
import { IS_REPLICA } from '../redis/connection.js'
import { type Closable, disconnect, duplicateOf } from './clients.js'

/** Deleting a key that is never there is a write that changes nothing, and that a full Redis allows. */
export const NO_KEY = 'heroku-jobs:v1:nothing'

const ANSWER_MS = { own: 400, fresh: 1000 }
/** BullMQ waits up to 20 s between two tries. */
const RECONNECT_MS = 45_000

interface Duplicable extends Closable {
  ready?: boolean
}

export function stuckClientCheck<Client extends object>(
  queue: string,
  clientOf: () => Promise<Client | undefined>,
  write: (client: Client) => Promise<unknown>,
): (patienceMs: number) => Promise<string | undefined> {
  /** One at a time, so that none pile up in a connection that does not answer. */
  let asked: Promise<string> | undefined
  let wellSince: number | undefined

  /** Empty if it could write. */
  async function failureOf(client: Client): Promise<string> {
    asked ??= write(client)
      .then(() => '', messageOf)
      .finally(() => {
        asked = undefined
      })
    return (await tryWithin(ANSWER_MS.own, () => asked)) ?? 'no answer'
  }

  async function canWriteAfresh(client: Duplicable): Promise<boolean> {
    const fresh = duplicateOf(client)
    if (!fresh) return false
    const hasWritten = await tryWithin(ANSWER_MS.fresh, () => write(fresh as Client).then(() => true))
    disconnect(fresh)
    return hasWritten === true
  }

  const look = keptFor(250, async () => {
    const client = await clientOf()
    const failure = client && (await failureOf(client))
    const isStuck = client && failure && (await canWriteAfresh(client))
    wellSince = isStuck ? (wellSince ?? performance.now()) : undefined
    return isStuck ? { client: client as Duplicable, failure, forMs: performance.now() - (wellSince ?? 0) } : undefined
  })

  return async (patienceMs) => {
    const { client, failure = '', forMs = 0 } = (await look()) ?? {}
    if (!client) return undefined
    const whose = `the connection of the worker for "${queue}"`
    if (IS_REPLICA.test(failure)) return `${whose} is still on a replica, after a failover`
    const isReconnecting = client.status ? !['ready', 'end'].includes(client.status) : !client.ready
    const allowedMs = isReconnecting ? RECONNECT_MS : Math.min(patienceMs, RECONNECT_MS)
    return forMs >= allowedMs ? `${whose} is stuck (${failure}), though Redis is well` : undefined
  }
}
