// Keeps the page's figures fresh, and knows when they are not.

import type { DYNOS_PART } from '../dynos.js'
import type { Act, Read, Status } from '../part.js'

/** With the time between two reads, this notices a server that hangs within 7 s. */
const STATUS_MS = 4500
const READ_MS = 30_000
/** Figures are dimmed once a read is this late. */
const LATE_MS = 7000

const listeners = new Set<() => void>()

/** Has the page drawn again. */
export function changed(): void {
  for (const listener of listeners) listener()
}

export function onChange(listener: () => void): void {
  listeners.add(listener)
}

export async function request<Body>(route: string, signal: AbortSignal | undefined, act?: Act): Promise<Body> {
  const headers = act && { 'Heroku-Jobs-Act': String(new URLSearchParams({ json: JSON.stringify(act) })) }
  // A URL with a user name and password in it cannot be fetched, so this is built from its parts.
  const url = `${location.origin}${location.pathname}?route=${route}`
  const response = await fetch(url, { signal, headers, method: act ? 'POST' : 'GET', redirect: 'manual' }).catch(() => {
    throw new Error(
      signal?.aborted
        ? "The dashboard's server is not answering."
        : "Cannot reach the dashboard's server. If jobs:dashboard has ended, run it again and open the URL that it prints.",
    )
  })
  const body = await response.json().catch(() => undefined)
  if (response.ok && body && !body.error) return body
  if (typeof body?.error === 'string' && !body.statusCode) throw new Error(body.error)
  // The answer is the app's own, or its router's.
  const isSignedOut = [0, 401, 403].includes(response.status)
  throw new Error(
    isSignedOut
      ? 'You seem to be signed out. Reload this page.'
      : `The dashboard's server gave no figures (status ${response.status}).`,
  )
}

const all: Pick<Feed<never>, 'refresh'>[] = []

/** Each is kept fresh from the time that it is made. */
export class Feed<Data> {
  data: Data | undefined
  /** When `data` came. */
  at = 0
  error: string | undefined
  onData: ((data: Data) => void) | undefined
  #reading: AbortController | undefined
  #timer: number | undefined

  constructor(
    private readonly name: string,
    private readonly everyMs: number,
    /** With none, it reads nothing. */
    private query: Record<string, string | number> | null = {},
  ) {
    all.push(this)
  }

  get isStale(): boolean {
    return this.error !== undefined || (this.at > 0 && Date.now() - this.at > this.everyMs + LATE_MS)
  }

  ask(query: Record<string, string | number> | null): Promise<void> {
    this.query = query
    return this.refresh()
  }

  /** It replaces a read that is under way, whose answer could be older. */
  readonly refresh = async (): Promise<void> => {
    clearTimeout(this.#timer)
    this.#reading?.abort()
    this.#reading = undefined
    if (document.hidden || !this.query) return
    const reading = new AbortController()
    this.#reading = reading
    const timeout = setTimeout(() => reading.abort(), this.name === 'status' ? STATUS_MS : READ_MS)
    const query = new URLSearchParams(this.query as Record<string, string>)
    const result = await request<Data>(`${this.name}&${query}`, reading.signal).catch((error: Error) => error)
    clearTimeout(timeout)
    if (this.#reading !== reading) return
    if (result instanceof Error) this.error = result.message
    else {
      Object.assign(this, { data: result, at: Date.now(), error: undefined })
      this.onData?.(result)
    }
    this.#timer = window.setTimeout(this.refresh, this.everyMs)
    changed()
  }
}

export const feeds = {
  status: new Feed<Status>('status', 2000),
  fleet: new Feed<Read<typeof DYNOS_PART, 'fleet'>>('fleet', 2000),
}

/** Why no figure on the page can be trusted, if that is so. */
export function outage(): string | undefined {
  return feeds.status.error ?? feeds.status.data?.redisFault
}

export function startFeeds(): void {
  const refresh = (except?: object): void => {
    for (const feed of all) if (feed !== except) void feed.refresh()
  }
  let wasOut = false
  onChange(() => {
    const hasRecovered = wasOut && !outage()
    wasOut = outage() !== undefined
    if (hasRecovered) refresh(feeds.status)
  })
  document.addEventListener('visibilitychange', () => refresh())
  // Ages move on, and rows that were held in place are let go.
  setInterval(changed, 500)
  refresh()
}
