// When a watch walks the app's objects, and for how long. A second walk goes further, and finds what jobs have made since.
import { ignore, until } from '../../../base/time.js'
import type { Core } from '../../../core/feature.js'
import type { Findings } from '../analysis/findings.js'
import type { History } from '../history.js'
import type { HolderSearch } from '../holders/search.js'

/** CPU time. */
const WALK_MS = { first: 250, second: 750, most: 1000 }
/** An operator's watch has its second walk after this much of its time and this many jobs. */
const ASKED = { afterShare: 0.15, afterMostMs: 10_000, afterJobs: 30, beforeShare: 0.65 }
/** Of an operator's watch: the most for its first walk and for the wait before it, and the share of its second. */
const ASKED_SHARE = { first: 0.05, second: 0.02 }
/** A walk begins at the functions of the jobs that start in this time, or of the first after it. */
const GATHER_MS = { least: 150, most: 1000 }

interface WalksNeeds {
  jobs: Core['jobs']
  history: Pick<History, 'recorder'>
}

export class Walks {
  readonly #firstJob: number
  readonly #shortMs: number

  constructor(
    private readonly search: HolderSearch,
    private readonly needs: WalksNeeds,
    private readonly askedMs: number | undefined,
    private readonly signal: AbortSignal,
  ) {
    this.#firstJob = needs.jobs.finished
    this.#shortMs = (askedMs ?? Number.POSITIVE_INFINITY) * ASKED_SHARE.first
  }

  first(): Promise<number> {
    return this.#walk(Math.min(WALK_MS.first, this.#shortMs))
  }

  /** For an operator's watch. */
  async secondIfDue(ageMs: number): Promise<void> {
    const { askedMs, search, needs } = this
    if (askedMs === undefined || search.walks > 1) return
    const isDue = ageMs > Math.min(ASKED.afterMostMs, askedMs * ASKED.afterShare) && ageMs < askedMs * ASKED.beforeShare
    if (isDue && needs.jobs.finished >= this.#firstJob + ASKED.afterJobs)
      await this.#walk(Math.min(WALK_MS.most, Math.max(WALK_MS.first, askedMs * ASKED_SHARE.second)))
  }

  /** For automatic leak detection, once the job is known and its holder is not. Resolves with the CPU time. */
  async secondIfNeeded({ suspects: [top] }: Findings): Promise<number> {
    const isNeeded = top?.confidence === 'high' && !top.heldBy && this.search.walks < 2 && this.search.hasFollowed
    return isNeeded ? this.#walk(WALK_MS.second) : 0
  }

  /** True once the holder is known, or there is nothing more to try. */
  areDone({ suspects: [top] }: Findings): boolean {
    return top?.heldBy !== undefined || (this.search.walks > 1 && this.search.hasFollowed)
  }

  /** What it allocates is no part of the app's growth, so no window covers it. */
  async #walk(budgetMs: number): Promise<number> {
    const { signal, search } = this
    const { jobs, history } = this.needs
    const { functions, stop } = jobs.sampleWork()
    const waiting = { timeoutMs: Math.min(GATHER_MS.most, this.#shortMs), everyMs: GATHER_MS.least, signal }
    await until(() => functions.size > 0, waiting).catch(ignore)
    stop()
    if (signal.aborted) return 0
    history.recorder.isForced = true
    const tookMs = await search.walk([...functions.values()], budgetMs, signal)
    if (!signal.aborted) history.recorder.drop()
    return tookMs
  }
}
