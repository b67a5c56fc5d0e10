// Says once what the guard cannot do here. Some of it shows only after boot, so it keeps looking.
import type { Level } from '../../base/log.js'
import { after, cancel, uptimeMs } from '../../base/time.js'
import { NO_WORKER } from '../jobs/tracking.js'
import type { Workload } from '../jobs/workload.js'
import type { ProcessLog } from '../process/log.js'

/** Commands refuse a process until it has said that its worker is there, so at first it looks often. */
const LOOK_MS = { forWorker: 100, later: 1000 }
/** An app may guard its process first, and its worker once it has connected. */
const WORKER_DUE = { afterGuardMs: 3000, afterBootMs: 10_000 }

export class LimitationLog {
  readonly #said = new Set<string>()
  readonly #workerDueAt = Math.min(uptimeMs() + WORKER_DUE.afterGuardMs, WORKER_DUE.afterBootMs)
  #timer: NodeJS.Timeout | undefined
  #hasWarned = false
  #news = ''

  /** `onChange` is called when what we cannot see or do has changed. */
  constructor(
    private readonly log: ProcessLog,
    private readonly workload: Pick<Workload, 'unseen' | 'missingFeatures' | 'limits'>,
    private readonly onChange: () => void,
  ) {}

  look(): void {
    const { unseen, missingFeatures, limits } = this.workload
    const awaitsWorker = unseen.includes(NO_WORKER) && uptimeMs() < this.#workerDueAt
    cancel(this.#timer)
    this.#timer = after(awaitsWorker ? LOOK_MS.forWorker : LOOK_MS.later, () => this.look())
    for (const why of awaitsWorker ? [] : unseen) {
      this.#say(
        'warn',
        'unseen',
        `The guard does not track some jobs of this process, so it cannot drain or go quiet. ${why}`,
      )
      this.#hasWarned = true
    }
    if (this.#hasWarned && unseen.length === 0)
      this.#say('info', 'seen', 'The guard now tracks all jobs of this process.')
    for (const missing of missingFeatures) this.#say('warn', 'missing', missing)
    for (const limit of limits) this.#say('info', 'missing', limit)
    const news = [...unseen, ...missingFeatures].join()
    if (news === this.#news) return
    this.#news = news
    this.onChange()
  }

  stop(): void {
    cancel(this.#timer)
  }

  #say(level: Level, event: string, message: string): void {
    if (this.#said.has(message)) return
    this.#said.add(message)
    this.log.say(level, message, { event })
  }
}
