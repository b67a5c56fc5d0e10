// Everything that this process guards, treated as one.

import { after, cancel, ignore, tryWithin } from '../../base/time.js'
import type { Config } from '../process/config.js'
import type { FetchHold, State } from '../process/state.js'
import type { Attached, AttachedServer } from './attached.js'
import { FetchSwitch } from './fetch-switch.js'
import type { RunningJobs } from './running-jobs.js'
import { whyUnseen } from './unseen.js'
import { Wrapping } from './wrapping.js'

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
  readonly #heldAlone = new Set<Attached>()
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

  holdUntil(attachment: Attached, end: Promise<unknown>): void {
    const guarded = this.#guarded.find((one) => one.attachment === attachment)
    if (!guarded) return
    this.#heldAlone.add(attachment)
    this.#switch(guarded)
    void end.finally(() => {
      this.#heldAlone.delete(attachment)
      if (!this.#closed.has(attachment)) this.#switch(guarded)
    })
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
    fetching.set(
      this.#heldAlone.has(attachment) || this.#holds.some((reason) => reason !== 'starting' || pausesAtStart),
    )
  }
}
