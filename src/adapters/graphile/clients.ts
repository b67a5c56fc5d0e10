// Graphile ends its pool of connections when its runner stops, which can be while jobs still run: with its own signal
// handler beside the app's, or once we have let a job go. Running jobs may also hold every connection. What is left to
// write then goes through a client of ours.
import { textOf } from '../../base/text.js'
import { ignore, TIMED_OUT, within } from '../../base/time.js'
import { LONGEST_USE_MS, Spare } from '../clients.js'
import type { Client, WithClient } from './internals.js'

const POOL_HAS_ENDED = /after calling end/
const FREE_CLIENT_MS = 100

/** Of node-postgres. */
interface PgClient extends Client {
  connectionParameters: object
  connect(): Promise<unknown>
  end(): Promise<unknown>
  on(event: 'error', listener: () => void): PgClient
}

export class Clients {
  /** Ours takes its class and its settings. */
  #sample: PgClient | undefined
  #lastUse: Promise<unknown> = Promise.resolve()
  readonly #spare = new Spare(
    async () => {
      const { constructor: Class, connectionParameters } = this.#sample as PgClient
      const config = Object.assign(Object.create(connectionParameters), { connectionTimeoutMillis: LONGEST_USE_MS })
      const client = new (Class as new (config: object) => PgClient)(config).on('error', ignore)
      await client.connect()
      return client
    },
    (client) => client.end(),
  )

  /** `withClient` makes no retries. */
  constructor(private readonly withClient: WithClient) {
    // The only job may have come with a fetch from before our time.
    this.outlasting(withClient)(async () => {}).catch(ignore)
  }

  outlasting(withClient: WithClient): WithClient {
    return (act) =>
      withClient((client) => {
        this.#sample = client as PgClient
        return act(client)
      }).catch((error) =>
        this.#sample && POOL_HAS_ENDED.test(textOf(error)) ? this.#onSpare(act) : Promise.reject(error),
      )
  }

  /** Does not wait for a connection of the pool to be free. */
  async soon<Result>(act: (client: Client) => Promise<Result>): Promise<Result> {
    let begun: Promise<Result> | undefined
    const once = (client: Client): Promise<Result> => {
      begun ??= act(client)
      return begun
    }
    const usual = this.outlasting(this.withClient)(once)
    if ((await within(FREE_CLIENT_MS, usual)) !== TIMED_OUT || begun || !this.#sample) return usual
    return Promise.race([usual, this.#onSpare(once).catch(() => begun ?? usual)])
  }

  /** A client takes one query at a time. */
  readonly #onSpare: WithClient = (act) =>
    this.#spare.use((client) => {
      const result = this.#lastUse.then(() => act(client))
      this.#lastUse = result.catch(ignore)
      return result
    })
}
