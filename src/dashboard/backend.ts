// Answers the requests of someone who is allowed in, for `jobs:dashboard` and for the handler that an app mounts.
import type { IncomingMessage, ServerResponse } from 'node:http'
import { text } from 'node:stream/consumers'
import { messageOf, parseObject, UsageError } from '../base/text.js'
import { cancel, every, TIMED_OUT, within } from '../base/time.js'
import { ApiError, reword } from '../core/platform.js'
import { DASHBOARD } from '../features/operator-list.js'
import { adviceFor, type Fleet } from '../operator/fleet.js'
import type { HerokuApp, HerokuDyno } from '../platforms/heroku/app.js'
import { explain } from '../redis/connection.js'
import type { Store } from '../redis/store.js'
import { DYNOS_PART } from './dynos.js'
import type { Act, DashboardPart, Status } from './part.js'
import { asJson, begin, fileReply, type HttpReply, isFile } from './replies.js'

const LARGEST_ACT_BYTES = 10_000
/** The page sends its act in a header, which no body parser of the app's can have consumed. */
export const ACT_HEADER = 'heroku-jobs-act'
const PING_MS = 2500
/** Heroku's router ends a request that is silent for 30 s. */
const KEEP_OPEN_MS = 15_000

const PARTS: DashboardPart[] = [DYNOS_PART, ...DASHBOARD.map((load) => load())]
const READS = new Map(PARTS.flatMap(({ reads }) => Object.entries(reads)))
const ACTS = new Map(PARTS.flatMap(({ acts = {} }) => Object.entries(acts)))

interface Needs {
  store: Store
  fleet(): Promise<Fleet>
  isReadOnly: boolean
  /** Interrupts the acts that are running. */
  signal: AbortSignal
}

export class Backend {
  readonly #acts = new Set<Promise<unknown>>()
  /** Pages that ask for the same thing at the same time share one read. */
  readonly #reads = new Map<string, Promise<object>>()
  readonly #listing = new DynoListing()

  constructor(private readonly needs: Needs) {}

  /** Resolves once running acts have put their dynos back to work. */
  settled(): Promise<unknown> {
    return Promise.allSettled(this.#acts)
  }

  /** It never rejects. */
  async answer(
    request: IncomingMessage,
    response: ServerResponse,
    route: string,
    query: URLSearchParams,
  ): Promise<HttpReply> {
    const isRead = request.method === 'GET' || request.method === 'HEAD'
    try {
      if (isRead && isFile(route)) return await fileReply(route)
      if (isRead && route === 'status') return asJson(200, await this.#status())
      if (isRead && READS.has(route)) return asJson(200, await this.#read(route, query))
      if (request.method !== 'POST' || route !== 'act') return asJson(404, { error: 'Not found.' })
      if (this.needs.isReadOnly)
        return asJson(403, { error: 'This dashboard is read-only. To allow actions, pass readOnly: false.' })
      return asJson(200, await this.#act(await actOf(request), response))
    } catch (error) {
      if (error instanceof UsageError) return asJson(400, { error: messageOf(error) })
      const fault = await this.#redisFault()
      return asJson(fault ? 503 : 500, { error: fault ?? messageOf(error) })
    }
  }

  async #status(): Promise<Status> {
    const list = this.needs.fleet().then(({ heroku }) => this.#listing.read(heroku))
    const [redisFault] = await Promise.all([this.#redisFault(), within(PING_MS + 100, list).catch(() => {})])
    const { fault: herokuFault, ageMs: listAgeMs } = this.#listing
    return { isReadOnly: this.needs.isReadOnly, redisFault, herokuFault, listAgeMs }
  }

  async #redisFault(): Promise<string | undefined> {
    const { store } = this.needs
    const ping = store.connected(PING_MS).then(() => store.redis.ping())
    return within(PING_MS, ping).then(
      (reply) => (reply === TIMED_OUT ? `Redis at ${store.host} is not answering.` : undefined),
      (error) => `Cannot reach Redis at ${store.host} (${store.fault ?? explain(error)}).`,
    )
  }

  #read(name: string, query: URLSearchParams): Promise<object> {
    const key = `${name}?${query}`
    const read = async (): Promise<object> => {
      const fleet = await this.needs.fleet()
      return READS.get(name)?.({ ...fleet, listDynos: () => this.#listing.read(fleet.heroku) }, query) ?? {}
    }
    const running: Promise<object> =
      this.#reads.get(key) ?? read().finally(() => this.#reads.get(key) === running && this.#reads.delete(key))
    this.#reads.set(key, running)
    return running
  }

  async #act(act: Act, response: ServerResponse): Promise<object> {
    const carryOut = ACTS.get(act.act)
    if (!carryOut) throw new UsageError('There is no such act.')
    const fleet = await this.needs.fleet()
    const running = carryOut(fleet, act, this.needs.signal)
    this.#acts.add(running)
    // JSON may begin with spaces. A failure then has the status 200, with its `error`.
    const timer = every(KEEP_OPEN_MS, () => {
      begin(response, 200, 'application/json')
      if (!response.writableEnded) response.write(' ')
    })
    try {
      const { ok, message } = await running
      return { ok, message: reword(message, adviceFor(fleet)) }
    } finally {
      cancel(timer)
      this.#acts.delete(running)
      // A read that began before the act would not show its result.
      this.#reads.clear()
    }
  }
}

async function actOf(request: IncomingMessage & { body?: unknown }): Promise<Act> {
  const { [ACT_HEADER]: header, 'content-length': length } = request.headers
  const isSmall = Number(length) <= LARGEST_ACT_BYTES
  const fromBody = async (): Promise<unknown> => (request.readableEnded ? JSON.stringify(request.body) : text(request))
  const json = header ? new URLSearchParams(String(header)).get('json') : isSmall && (await fromBody())
  const act = parseObject<Act>(json)
  if (!act) throw new UsageError('An act is a small JSON object.')
  return act
}

// Heroku's list of dynos, shared by every open page. An API that hangs holds up nothing else.

/** Often enough to notice an outage within 10 s. It takes a fifth of the requests that Heroku gives an account. */
const EVERY_MS = 3900
const RATE_LIMITED_MS = 60_000
const PATIENCE_MS = 2500

export class DynoListing {
  /** Why the list is not current. */
  fault: string | undefined
  #last: { at: number; dynos: HerokuDyno[] } | undefined
  #dueAt = 0
  #asking: Promise<unknown> | undefined

  /** Undefined if there has been no list yet. */
  get ageMs(): number | undefined {
    return this.#last && performance.now() - this.#last.at
  }

  /** The latest list that Heroku has given. */
  async read(heroku: HerokuApp | undefined): Promise<HerokuDyno[] | undefined> {
    if (!heroku) return undefined
    if (performance.now() >= this.#dueAt) this.#asking = this.#ask(heroku)
    if (!this.fault) await this.#asking
    return this.#last?.dynos
  }

  async #ask(heroku: HerokuApp): Promise<void> {
    const at = performance.now()
    this.#dueAt = at + EVERY_MS
    const isOutdated = (): boolean => at < (this.#last?.at ?? 0)
    const asked = heroku.dynos().then(
      (dynos) => {
        if (!isOutdated()) [this.#last, this.fault] = [{ at, dynos }, undefined]
      },
      (error) => {
        if (error instanceof ApiError && error.status === 429) this.#dueAt = at + RATE_LIMITED_MS
        if (!isOutdated()) this.fault = `${messageOf(error)}.`
      },
    )
    if ((await within(PATIENCE_MS, asked)) !== undefined) this.fault ??= "Heroku's API is not answering."
  }
}
