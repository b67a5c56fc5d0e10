// Tells the team through JOBS_NOTIFY_URL. Nothing waits for it.
import { parseObject } from '../../base/text.js'
import { after, cancel, ignore, tryWithin } from '../../base/time.js'
import type { Core, Feature } from '../../core/feature.js'
import type { FleetEvent } from '../../core/fleet/events.js'
import type { Store } from '../../redis/store.js'
import { bodyOf, isState, noticeOf, type Sender, topicOf } from './message.js'
import { addToOutbox, claimDue, type Due, markFailed, markSent, QUIET_MS } from './redis.js'

/** For a message that its own process did not live to send. */
const LOOK_MS = 60_000
const CONNECT_MS = 3000
const LEAVING_MS = 200

interface Needs {
  url: string
  sender: Sender
  store(): Store | undefined
  onFault(message: string): void
}

export function start({ config, log, store }: Core): Feature {
  const { settings, me } = config
  const notifier = new Notifier({
    url: settings.notifyUrl as string,
    sender: { app: settings.appName ?? me.app, release: me.release },
    store,
    onFault: (message) => log.say('warn', message, { event: 'notify' }),
  })
  return { onEvent: (event) => notifier.tell(event), stop: () => notifier.stop() }
}

export class Notifier {
  /** For when there is no Redis. */
  readonly #own = new Map<string, { notBefore: number; count: number }>()
  readonly #unsent = new Set<Promise<unknown>>()
  #timer = after(0, () => this.#track(this.#sendDue()))
  #isStopped = false

  constructor(private readonly needs: Needs) {}

  tell(event: FleetEvent): void {
    const topic = topicOf(event, this.needs.sender)
    if (topic) this.#track(this.#add(topic, noticeOf(event, this.needs.sender)))
  }

  /** A restart's own message gets a moment to leave. No answer is waited for. */
  async stop(): Promise<void> {
    this.#isStopped = true
    cancel(this.#timer)
    await tryWithin(LEAVING_MS, () => Promise.all(this.#unsent))
  }

  #track(work: Promise<unknown>): void {
    const tracked: Promise<unknown> = work.catch(ignore).then(() => this.#unsent.delete(tracked))
    this.#unsent.add(tracked)
  }

  async #add(topic: string, notice: FleetEvent): Promise<void> {
    const store = this.needs.store()
    const isKept =
      (await store?.connected(CONNECT_MS)) &&
      (await addToOutbox(store as Store, topic, JSON.stringify(notice), isState(notice)).then(() => true, ignore))
    if (isKept) return this.#sendDue()
    if (isState(notice)) return void (await this.#post(bodyOf(this.needs.url, notice)))
    const own = this.#own.get(topic)
    if (own && performance.now() < own.notBefore) return void own.count++
    this.#own.set(topic, { notBefore: performance.now() + QUIET_MS, count: 0 })
    await this.#post(bodyOf(this.needs.url, notice, (own?.count ?? 0) + 1, !own))
  }

  async #sendDue(): Promise<void> {
    const store = this.needs.store()
    const claimed = store && (await store.connected(CONNECT_MS)) ? await claimDue(store).catch(ignore) : undefined
    cancel(this.#timer)
    if (!this.#isStopped)
      this.#timer = after(Math.min(LOOK_MS, claimed?.waitMs ?? LOOK_MS), () => this.#track(this.#sendDue()))
    if (store && claimed) await Promise.all(claimed.due.map((due) => this.#send(store, due)))
  }

  async #send(store: Store, due: Due): Promise<void> {
    const notice = parseObject<FleetEvent>(due.json)
    if (!notice) return
    const hasLeft = await this.#post(bodyOf(this.needs.url, notice, due.count, due.isFirst), (wasMarked) =>
      markFailed(store, due, wasMarked),
    )
    if (hasLeft) await markSent(store, due, isState(notice) ? 0 : QUIET_MS)
  }

  /** Resolves as soon as the message has left, or has failed to. */
  async #post(body: object, onFailed?: (hadLeft: boolean) => Promise<unknown>): Promise<boolean> {
    const { postJson } = await import('./webhook.js')
    return new Promise((resolve) => {
      let hasLeft = false
      const onLeft = (): void => {
        hasLeft = true
        resolve(true)
      }
      void postJson(this.needs.url, body, onLeft).then(({ fault, mayHaveArrived }) => {
        resolve(!fault)
        if (!fault) return
        this.needs.onFault(`Could not post to JOBS_NOTIFY_URL: ${fault}. Check it with heroku jobs:doctor --notify.`)
        if (!mayHaveArrived) onFailed?.(hasLeft).catch(ignore)
      })
    })
  }
}
