// Graphile ends its pool of connections when its runner stops, which can be while jobs still run: with its own signal
// handler beside the app's, or once we have let a job go. What is left to write then goes through a client of ours.
import { textOf } from '../../base/text.js'
import { ignore } from '../../base/time.js'
import { Spare } from '../spare.js'
import type { Client, WithClient } from './internals.js'

const POOL_HAS_ENDED = /after calling end/

/** Of node-postgres. */
interface PgClient extends Client {
  connectionParameters: object
  connect(): Promise<unknown>
  end(): Promise<unknown>
  on(event: 'error', listener: () => void): PgClient
}

/** The result makes a `WithClient` outlast its pool, once any of them has been given a client. */
export function outlastingPool(): (withClient: WithClient) => WithClient {
  let sample: PgClient | undefined
  const spare = new Spare(
    async () => {
      const { constructor: Class, connectionParameters } = sample as PgClient
      const client = new (Class as new (config: object) => PgClient)(connectionParameters).on('error', ignore)
      await client.connect()
      return client
    },
    (client) => client.end(),
  )
  return (withClient) => (act) =>
    withClient((client) => {
      sample = client as PgClient
      return act(client)
    }).catch((error) => (sample && POOL_HAS_ENDED.test(textOf(error)) ? spare.use(act) : Promise.reject(error)))
}
