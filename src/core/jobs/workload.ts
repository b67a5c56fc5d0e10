// Everything that this process guards, treated as one.

import { after, cancel, ignore, steadyNow, tryWithin } from '../../base/time.js'
import type { Config } from '../process/config.js'
import type { FetchHold, State } from '../process/state.js'
import type { Attached, AttachedServer } from './attached.js'
import { FetchSwitch } from './fetch-switch.js'
import type { RunningJobs } from './running-jobs.js'

/** No library tells when it has recorded its last result, so that is looked for: often at first. */
const SETTLING_MS = { first: 2, longest: 100 }

export interface Guarded {
  library: string
  attachment: Attached
  /** The adapter is the app's own. */
  isOwn?: boolean
}

interface HowToClose {
  force: boolean
  /** What the app may still add jobs with. */
  leavesOpen?: boolean
  /** Those that a job still has to go back to. */
  keeps?(guarded: Guarded): boolean
}

export class Workload {
  readonly wrapping = new Wrapping()
  hasGuardedThreads = (): boolean => false
  #guarded: Guarded[] = []
  #servers: AttachedServer[] = []
  #leftToLibrary: Attached[] = []
  readonly #closed = new WeakSet<object>()
  readonly #switches = new WeakMap<Attached, FetchSwitch>()
  readonly #otherGaps: (() => string | undefined)[] = []
  #hasOwnAdapter = false
  #hasSeenWorker = false
  #hadQueue = false
  #state: State = 'working'
  #holds: FetchHold['reason'][] = []
  #activity = ''
  #settling: NodeJS.Timeout | undefined
  #onOrders: () => void = ignore
  readonly #heard = new Promise<void>((resolve) => {
    this.#onOrders = resolve
  })

  constructor(
    private readonly jobs: Pick<RunningJobs, 'busyWithJobs' | 'lastFinishedAt'>,
    private readonly config: Pick<Config, 'me' | 'settings' | 'platform'>,
    private readonly onError: (what: string, error: unknown) => void,
    /** While the process takes no jobs: the number that run has changed, or it has become idle. */
    private readonly onActivity: () => void,
  ) {}

  /** The queues' workers. What the app has closed is forgotten, so workers may come and go. */
  get guarded(): Guarded[] {
    this.#guarded = this.#guarded.filter(({ attachment }) => !attachment.isClosed?.())
    return this.#guarded
  }

  get servers(): AttachedServer[] {
    this.#servers = this.#servers.filter((server) => !server.isClosed())
    return this.#servers
  }

  get queues(): Attached[] {
    return this.guarded.map(({ attachment }) => attachment)
  }

  /** True once it has had a queue, even if that is closed by now. */
  get hadQueue(): boolean {
    return this.#hadQueue
  }

  get takesJobs(): boolean {
    return this.wrapping.isUsed || this.#hadQueue || this.servers.length === 0 || this.unseen.length > 0
  }

  /** Why there may be jobs that `isIdle` knows nothing of. */
  get unseen(): string[] {
    const { me, platform, settings } = this.config
    this.#hasSeenWorker ||= this.queues.some((queue) => queue.tracking?.hasWorker?.() ?? true)
    this.#leftToLibrary = this.#leftToLibrary.filter((attachment) => !attachment.isClosed?.())
    const reasons = whyUnseen({
      attachments: [...this.#guarded.map(({ attachment }) => attachment), ...this.#leftToLibrary],
      servers: this.#servers,
      hasSeenWorker: this.#hasSeenWorker || this.hasGuardedThreads(),
      appReportsJobs: this.wrapping.isUsed || this.#hasOwnAdapter,
      // Beside a queue, a wrapped call may be part of a job that is ending.
      ignoresQuiet: this.wrapping.ignoresQuiet && !this.#hadQueue,
      // Elsewhere the type may be no more than a host's name.
      mayOnlyServe: me.type === 'web' || !(platform.hasProcessTypes || settings.processType || /worker/i.test(me.type)),
    })
    return [...reasons, ...this.#switchFaults(true).map((fault) => `${fault}. It may go on taking jobs.`)]
  }

  #switchFaults(isWantedQuiet: boolean): string[] {
    return this.#guarded.flatMap(({ library, attachment }) => {
      const fetching = this.#switches.get(attachment)
      return fetching?.fault && fetching.isWantedQuiet === isWantedQuiet ? `In ${library}, ${fetching.fault}` : []
    })
  }

  /** As `isIdle`, with reason to think that it stays so. */
  get isAtRest(): boolean {
    return this.isIdle && (this.#hadQueue || !this.wrapping.mayStartAnother(this.jobs.lastFinishedAt))
  }

  get gaps(): string[] {
    return [
      ...new Set([
        ...this.queues.flatMap((queue) => queue.tracking?.gaps ?? []),
        ...this.#switchFaults(false).map((fault) => `${fault}. It may take no jobs until a retry works.`),
        ...this.#otherGaps.flatMap((missing) => missing() ?? []),
      ]),
    ]
  }

  get limits(): string[] {
    return [...new Set(this.queues.flatMap((queue) => queue.limits ?? []))]
  }

  get mayTakeJob(): boolean {
    return this.#holds.length === 0
  }

  get isReady(): boolean {
    return this.servers.every((server) => server.isListening())
  }

  /** No job runs or is on its way in or out. Requests do not count. */
  get isIdle(): boolean {
    return this.jobs.busyWithJobs === 0 && !this.isSettling
  }

  /** A library is fetching a job, or recording a result. */
  get isSettling(): boolean {
    return this.queues.some((queue) => this.#switches.get(queue)?.isSwitching || queue.isSettling?.())
  }

  /** The shortest of its queues'. A release that we do not understand may give no number. */
  get lockSlackMs(): number {
    const all = [...this.queues, ...this.#leftToLibrary].map((queue) => queue.locks?.slackMs())
    return Math.min(...all.map((ms) => ms || Number.POSITIVE_INFINITY))
  }

  get concurrency(): number {
    return this.queues.reduce((sum, queue) => sum + queue.concurrency(), 0)
  }

  get names(): string[] {
    const names = this.guarded.map(({ library, attachment }) => [library, attachment.queue].filter(Boolean).join(':'))
    return [...new Set([...names, ...this.servers.map(() => 'http'), ...(this.wrapping.isUsed ? ['wrap'] : [])])]
  }

  add(guarded: Guarded): void {
    if (guarded.attachment.tracking?.isLeftToLibrary) return void this.#leftToLibrary.push(guarded.attachment)
    this.#guarded.push(guarded)
    this.#hasOwnAdapter ||= guarded.isOwn === true
    this.#hadQueue = true
    if (this.#holds.includes('starting')) guarded.attachment.fetchAfter?.(this.#heard)
    this.#switch(guarded)
  }

  addServer(server: AttachedServer): void {
    this.#servers.push(server)
  }

  /** It has missed every quiet and resume since it was forgotten. */
  reopen(guarded: Guarded): void {
    if (!this.#guarded.some(({ attachment }) => attachment === guarded.attachment)) this.#guarded.push(guarded)
    this.#switch(guarded)
  }

  /** One that is not a queue library's. */
  addGap(missing: () => string | undefined): void {
    this.#otherGaps.push(missing)
  }

  /** For what was left to its library. */
  remove(attachment: Attached): void {
    this.#leftToLibrary = this.#leftToLibrary.filter((other) => other !== attachment)
  }

  setHolds(state: State, holds: FetchHold[]): void {
    if (state !== this.#state) this.wrapping.setQuiet(state === 'quiet')
    this.#state = state
    this.#holds = holds.map(({ reason }) => reason)
    if (!this.#holds.includes('starting')) this.#onOrders()
    for (const guarded of this.guarded) this.#switch(guarded)
    this.noteActivity()
  }

  /** Call when a job starts or ends in a process that is not working. */
  readonly noteActivity = (): void => this.#lookIn(0)

  #lookIn(ms: number): void {
    cancel(this.#settling)
    if (this.#state === 'working') return
    this.#settling = after(ms, () => {
      const { isAtRest } = this
      const activity = [this.jobs.busyWithJobs, this.isIdle, isAtRest, this.wrapping.ignoresQuiet].join()
      const hasChanged = activity !== this.#activity
      this.#activity = activity
      const nextMs = Math.min(SETTLING_MS.longest, Math.max(SETTLING_MS.first, ms * 1.25))
      if (this.jobs.busyWithJobs === 0 && !isAtRest) this.#lookIn(nextMs)
      if (hasChanged || ms === 0) this.onActivity()
    })
  }

  /** They would finish their jobs first, which by then may be running elsewhere. */
  killSandboxes(): void {
    for (const { attachment } of this.#guarded) attachment.closing?.killSandboxes?.()
  }

  /** What is left open takes no job either. */
  async close({ force, leavesOpen, keeps }: HowToClose, timeoutMs: number): Promise<void> {
    const closes = (one: Guarded): boolean => !(leavesOpen && one.attachment.closing?.staysOpenForApp) && !keeps?.(one)
    const all = [...this.#guarded.filter(closes).map(({ attachment }) => attachment), ...this.#servers]
    const open = all.filter((attachment) => !this.#closed.has(attachment))
    for (const attachment of open) this.#closed.add(attachment)
    await Promise.all(open.map((one) => tryWithin(timeoutMs, () => one.close(force))))
  }

  #switch({ library, attachment, isOwn }: Guarded): void {
    const onFault = (fault: string | undefined): void => {
      if (fault) this.onError(`pause or resume ${library}`, fault)
      this.onActivity()
    }
    const fetching = this.#switches.get(attachment) ?? new FetchSwitch(attachment, onFault)
    this.#switches.set(attachment, fetching)
    // The app's own code is not paused for the first orders: it may not be ready to be resumed, or to find no job.
    const pausesAtStart = !(isOwn || attachment.tracking?.needsWrap || attachment.fetchAfter)
    fetching.set(this.#holds.some((reason) => reason !== 'starting' || pausesAtStart))
  }
}

// Can we see every job of this process? Where we cannot, it is never called idle or quiet.

export interface View {
  /** All that is open, also what is left to its library. */
  attachments: Attached[]
  servers: AttachedServer[]
  /** A guarded queue has had a worker here, or a thread has a guard that speaks for its own. */
  hasSeenWorker: boolean
  /** The app tells us of its jobs, through `wrap` or an adapter of its own. */
  appReportsJobs: boolean
  /** A wrapped job has started in spite of a quiet. */
  ignoresQuiet: boolean
  /** Requests may be all that it does. On Heroku only `web` gets any, and a worker may listen for a health check. */
  mayOnlyServe: boolean
}

export const NO_WORKER =
  'No worker is guarded here. Add guard(worker), or for a library with no adapter, guard().wrap() with mayTakeJob().'
const IGNORES_QUIET = 'Wrapped jobs go on starting while it should be quiet. Await mayTakeJob() before each fetch.'

/** Each with its fix. Empty if we see all. */
export function whyUnseen(view: View): string[] {
  const { attachments, appReportsJobs } = view
  const reasons = attachments.flatMap(({ tracking }) =>
    tracking?.needsWrap && appReportsJobs ? [] : (tracking?.unseen() ?? []),
  )
  if (view.ignoresQuiet) reasons.push(IGNORES_QUIET)
  const serves = view.servers.some((server) => view.mayOnlyServe || !server.wasFound)
  if (reasons.length === 0 && !(view.hasSeenWorker || appReportsJobs || serves || isClusterPrimary()))
    return [NO_WORKER]
  return [...new Set(reasons)]
}

/** For all that leaves the process. The app's own handle has the state that was asked for. */
export function shownState(state: State, unseen: string[]): State {
  return state === 'quiet' && unseen.length > 0 ? 'working' : state
}

/** As with throng. Its workers have the jobs, and speak for themselves. */
function isClusterPrimary(): boolean {
  const { workers = {} } = require('node:cluster') as { workers?: object }
  return Object.keys(workers).length > 0
}

// Jobs that the app runs itself, through `wrap`. We see them, but only the app can hold the next one back.

/** An app that never asks is taken for quiet only after this long with no job. */
const CALM_MS = 1000

export class Wrapping {
  isUsed = false
  /** The app asks `mayTakeJob`, or follows the state. */
  asks = false
  /** Until the quiet ends. */
  ignoresQuiet = false
  #quietAt: number | undefined

  /** For a quiet that lasts. A drain ends in a SIGTERM, whatever starts meanwhile. */
  setQuiet(isQuiet: boolean): void {
    this.#quietAt = isQuiet ? (this.#quietAt ?? steadyNow()) : undefined
    this.ignoresQuiet &&= isQuiet
  }

  noteStart(): void {
    if (this.#quietAt !== undefined && !this.asks) this.ignoresQuiet = true
  }

  mayStartAnother(lastFinishedAt: number): boolean {
    if (!this.isUsed || this.asks || this.#quietAt === undefined) return false
    return steadyNow() - Math.max(this.#quietAt, lastFinishedAt) < CALM_MS
  }
}

/** Work that we know of and cannot follow. Its library is not changed, and its process is never called idle. `why` has the fix. */
export function leftToLibrary(
  why: string,
  { needsWrap, ...more }: Pick<Attached, 'isClosed' | 'locks'> & { needsWrap?: boolean } = {},
): Attached {
  return {
    tracking: { isLeftToLibrary: true, needsWrap, unseen: () => why },
    concurrency: () => 0,
    quiet: ignore,
    resume: ignore,
    close: async () => {},
    ...more,
  }
}
