// This process's place in the fleet: its heartbeat, its siblings on the dyno, and the orders for their boot.
import { MB, parseObject } from '../../base/text.js'
import { after, cancel, coalesce, every, ignore, steadyNow, tryWithin } from '../../base/time.js'
import { isRunning } from '../../machine/processes.js'
import { ALLOW_PUB_SUB } from '../../redis/connection.js'
import type { Store } from '../../redis/store.js'
import type { Attached } from '../jobs/attached.js'
import type { RunningJobs } from '../jobs/running-jobs.js'
import { shownState } from '../jobs/unseen.js'
import type { Workload } from '../jobs/workload.js'
import { dynoBytesOf } from '../memory/limits.js'
import type { MemoryMeter } from '../memory/meter.js'
import type { Config } from '../process/config.js'
import type { ProcessLog } from '../process/log.js'
import type { ProcessState } from '../process/state.js'
import type { Coordinator } from './coordinator.js'
import type { Orders } from './obey.js'
import type { LiveOrder } from './orders.js'
import { type Answerers, answerQuestions } from './questions.js'
import { type QueueAddress, registerQueues } from './queues.js'
import { BEAT_MS, type Beat, hasDrained, leave, originOf, type ProcessRecord, type RunningJob } from './registry.js'
import { mayArrive } from './turns.js'

/** A server's start is looked for this often. */
const READY_MS = 50
/** With a limit that siblings share, each needs to hear of the others' growth sooner than a beat brings it. */
const SHARED_BEAT_MS = 1000
const REGISTER_MS = 120_000
/** An outage gets a warning for each of its causes, up to this many. */
const MOST_CAUSES = 5

interface Needs {
  config: Config
  log: ProcessLog
  workload: Pick<Workload, 'queues'>
  coordinator: Pick<Coordinator, 'beat' | 'arrive' | 'fault'>
  isManaged: boolean
  record(): ProcessRecord
  /** Gets the orders that each beat reads. */
  obey(orders: LiveOrder[]): void
  /** The first beat has brought them, or has failed. */
  onFirstOrders(): void
  onSiblings(): void
  rssBytes(): number
  answerers(): Answerers
  onBeat(record: ProcessRecord): void
  onSiblingDied(): void
}

export class Heartbeat {
  #siblings = new Map<string, ProcessRecord>()
  /** What siblings have announced since the last beat was sent. It may be heard before that beat's older reply. */
  readonly #pushed = new Map<string, ProcessRecord>()
  #called: string[] = []
  #announced = ''
  #hasArrived = false
  #hasLeft = false
  /** Those that the log has named since the last beat that worked. */
  readonly #causes = new Set<string>()
  #isUnsubscribed = false
  #registered = { names: '', at: 0 }
  #beatAt = 0
  #toldBytes = 0
  #watch: NodeJS.Timeout | undefined
  readonly #timer: NodeJS.Timeout
  readonly #stopHearingReady: () => void

  constructor(
    private readonly store: Store,
    private readonly needs: Needs,
  ) {
    const { config, answerers } = needs
    const { boot, id } = config.me
    void answerQuestions(store, id, answerers)
    void store.listen(store.keys.channels.orders(boot), this.beat)
    void store.listen(store.keys.channels.siblings(boot), (json) => {
      const sibling = parseObject<ProcessRecord>(json)
      if (!sibling || sibling.id === id) return
      const isNew = !this.#siblings.has(sibling.id)
      this.#siblings.set(sibling.id, sibling)
      this.#pushed.set(sibling.id, sibling)
      needs.onSiblings()
      // Only a beat with news reads the list of siblings anew.
      if (isNew) this.#announce()
    })
    this.#stopHearingReady = store.onReady(this.#announce)
    this.#timer = every(SHARED_BEAT_MS, () => {
      if (this.#hasGrown(needs.rssBytes()) || this.#isFailing || steadyNow() - this.#beatAt >= BEAT_MS - 100)
        void this.beat()
    })
    void store.connected().then(this.beat).then(needs.onFirstOrders)
  }

  /** The dyno's other guarded processes. They share our machine, so we can see which have died. */
  get siblings(): ProcessRecord[] {
    return [...this.#siblings.values()].filter((one) => this.#isOfOurDyno(one) && isRunning(one.pid))
  }

  get #isFailing(): boolean {
    return this.#causes.size > 0
  }

  #hasGrown(rssBytes: number): boolean {
    return this.needs.config.limits.isShared && Math.abs(rssBytes - this.#toldBytes) >= MB
  }

  #wasCalled(process: Pick<ProcessRecord, 'id' | 'origin'>): boolean {
    return this.#called.includes(originOf(process))
  }

  /** A dyno and its replacement may have the same id, but Heroku has been called for only one of them. */
  #isOfOurDyno(other: ProcessRecord): boolean {
    return this.#wasCalled(other) === this.#wasCalled(this.needs.config.me)
  }

  /** Beats at once if something that others wait on has changed. */
  readonly refresh = (): void => {
    cancel(this.#watch)
    if (this.#hasLeft) return
    const record = this.needs.record()
    if (this.store.isUp && !this.#isFailing && summaryOf(record) !== this.#announced) void this.beat()
    if (!record.ready && record.state !== 'stopping') this.#watch = after(READY_MS, this.refresh)
  }

  readonly beat = coalesce(async () => {
    if (this.#hasLeft) return
    this.#beatAt = steadyNow()
    const record = this.needs.record()
    const isNews = summaryOf(record) !== this.#announced || (this.#hasGrown(record.rssBytes) && this.#siblings.size > 0)
    this.#announced = summaryOf(record)
    if (isNews || this.#siblings.size === 0) this.#toldBytes = record.rssBytes
    if (this.store.isUp) this.needs.onBeat(record)
    this.#pushed.clear()
    const beat = await this.needs.coordinator.beat(record, isNews)
    if (this.#hasLeft) return
    if (beat === 'unknown') return this.#sayFailing()
    if (this.#isFailing) this.needs.log.say('info', `Redis at ${this.store.host} is back.`)
    this.#causes.clear()
    await this.#hear(record, beat).catch((error) => this.needs.log.onError('follow its orders', error))
    this.#sayIfUnsubscribed()
  })

  readonly #announce = (): void => {
    this.#announced = ''
    void this.beat()
  }

  #sayFailing(): void {
    const { log, coordinator } = this.needs
    // Others have not heard what that beat had to say.
    this.#announced = ''
    if (['connecting', 'connect'].includes(this.store.redis.status)) return
    if (this.#causes.has(coordinator.fault) || this.#causes.size >= MOST_CAUSES) return
    this.#causes.add(coordinator.fault)
    this.#registered.at = 0
    log.say(
      'warn',
      `Cannot use Redis at ${this.store.host} (${coordinator.fault}). Jobs and memory restarts go on; turns and commands wait for it.`,
    )
  }

  #sayIfUnsubscribed(): void {
    const { deafness, refusal, host } = this.store
    const message = refusal
      ? `Redis at ${host} refuses pub/sub (${refusal}). Commands reach this process more slowly. ${ALLOW_PUB_SUB}`
      : deafness &&
        `Redis at ${host} has no RESP3, and gives no second connection (${deafness}). Orders reach this process only with its heartbeat, and it answers no questions.`
    if (message && !this.#isUnsubscribed) this.needs.log.say('warn', message)
    this.#isUnsubscribed = message !== undefined
  }

  async #hear(record: ProcessRecord, { orders, siblings, called }: Beat): Promise<void> {
    const { store } = this
    const { log, workload, coordinator } = this.needs
    this.#siblings = new Map([...siblings.map((sibling) => [sibling.id, sibling] as const), ...this.#pushed])
    this.#called = called
    const dead = siblings.filter((one) => this.#isOfOurDyno(one) && !isRunning(one.pid))
    for (const one of dead) leave(store, one).catch(ignore)
    if (dead.length > 0) this.needs.onSiblingDied()
    this.needs.obey(orders)
    this.needs.onFirstOrders()
    this.needs.onSiblings()
    this.refresh()
    log.sendEvents()
    if (!this.#hasArrived && mayArrive(this.needs.record(), this.#wasCalled(record)))
      this.#hasArrived = (await coordinator.arrive(record)) === 'yes'
    const names = [...record.guards, ...(record.slots ?? []).map(({ name }) => name)].join()
    if (names !== this.#registered.names || steadyNow() - this.#registered.at > REGISTER_MS) {
      this.#registered = { names, at: steadyNow() }
      // A queue's own Redis may be down, and the beat must not wait for it.
      Promise.all(workload.queues.map(addressesOf))
        .then((queues) => registerQueues(store, queues.flat()))
        .catch(ignore)
    }
  }

  async leave(): Promise<void> {
    this.#hasLeft = true
    cancel(this.#timer)
    const { channels } = this.store.keys
    const { boot, id } = this.needs.config.me
    this.#stopHearingReady()
    this.needs.log.sendEvents()
    const { config, isManaged } = this.needs
    await tryWithin(500, () => leave(this.store, config.me, isManaged ? 'for now' : 'for good'))
    for (const channel of [channels.orders(boot), channels.siblings(boot), channels.process(id)])
      this.store.unlisten(channel)
  }
}

async function addressesOf(attachment: Attached): Promise<QueueAddress[]> {
  const address = await attachment.depth?.address()
  if (!address) return []
  return attachment.depth?.queues?.().map(({ name }) => ({ ...address, name })) ?? [address]
}

function summaryOf(record: ProcessRecord): string {
  const { state, unseen, ready, obeys, guards, busy, servesRequests } = record
  return [
    state,
    hasDrained(record),
    unseen?.reasons,
    record.holds?.map(({ reason }) => reason),
    record.gaps,
    record.warnings?.map(({ detail }) => detail),
    record.whyUnsubscribed,
    ready,
    obeys,
    guards,
    state === 'working' || servesRequests ? '' : busy,
  ].join()
}

// What `jobs:ps`, operators' acts and siblings know of this process.

const LISTED_JOBS = 50

interface RecordNeeds {
  config: Config
  state: Pick<ProcessState, 'current' | 'holds'>
  jobs: Pick<RunningJobs, 'busy' | 'list' | 'since' | 'hasOneThatMustFinish'>
  workload: Workload
  meter: Pick<MemoryMeter, 'read' | 'boot' | 'usage' | 'sharedBytes' | 'smallHeap'>
  orders: Pick<Orders, 'obeys'>
  /** Set under `heroku-jobs run`. */
  processes: number | undefined
}

export function recordOf({ config, state, jobs, workload, meter, orders, processes }: RecordNeeds): ProcessRecord {
  const { me, limits, problems, doubts, warnings } = config
  const { unseen, gaps } = workload
  const { holds } = state
  const isAtRest = (state.current !== 'working' || !workload.takesJobs) && workload.isAtRest
  return {
    ...me,
    state: shownState(state.current, unseen),
    holds: holds.length > 0 ? holds : undefined,
    ready: workload.isReady,
    idle: isAtRest && unseen.length === 0,
    unseen: unseen.length > 0 ? { reasons: unseen, restIsIdle: isAtRest } : undefined,
    obeys: orders.obeys,
    busy: jobs.busy,
    concurrency: workload.concurrency,
    processes,
    jobs: jobs.list(LISTED_JOBS),
    jobsSince: jobs.since,
    hasJobThatMustFinish: jobs.hasOneThatMustFinish,
    guards: workload.names.slice(0, LISTED_JOBS),
    restartsInPlace: config.restartsInPlace || undefined,
    takesJobs: workload.takesJobs,
    servesRequests: workload.servers.length > 0,
    rssBytes: meter.read().bytes,
    bootBytes: meter.boot.bytes,
    sharedBytes: meter.sharedBytes,
    dynoBytes: dynoBytesOf(meter.usage),
    smallHeap: meter.smallHeap,
    limitBytes: limits.limitBytes,
    quotaBytes: limits.quotaBytes,
    problems,
    warnings: warnings.length > 0 ? warnings : undefined,
    doubts: doubts.length > 0 ? doubts : undefined,
    limits: [...gaps, ...workload.limits],
    gaps: gaps.length > 0 ? gaps : undefined,
  }
}

/** The age of the dyno's oldest job, or 0. One process speaks for the dyno, and for the others it is undefined. */
export function oldestJobMsOf(
  me: Pick<ProcessRecord, 'id'>,
  jobs: Pick<RunningJobs, 'list'>,
  siblings: ProcessRecord[],
): number | undefined {
  if (siblings.some(({ id }) => id < me.id)) return undefined
  const all: RunningJob[] = [...jobs.list(LISTED_JOBS), ...siblings.flatMap((sibling) => sibling.jobs)]
  return Math.max(0, ...all.map(({ ageMs, isRequest }) => (isRequest ? 0 : ageMs)))
}
