// Brings what earlier processes have learned to this one, and leaves what it learns for the next.
import { coalesce, ignore } from '../../base/time.js'
import type { Core } from '../../core/feature.js'
import { areConnected } from '../../core/fleet/registry.js'
import type { Store } from '../../redis/store.js'
import { LIGHT_BYTES } from './decide.js'
import type { Kind } from './kind.js'
import { NO_PEAKS, needOf, type Peaks } from './peaks.js'
import type { Planner, Running } from './planner.js'
import { type LastWord, type NamedPeaks, type Resting, readLearned, writeLastWord, writeLearned } from './redis.js'

/** A name is written after each of its first runs, and then when it has had this many times as many. */
const REWRITE = { firstRuns: 10, times: 1.1 }
const LISTED_NAMES = 25
/** Ages beyond this teach nothing more. */
const OLDEST_MS = 64_000

interface Needs extends Pick<Core, 'config'> {
  planner: Planner
  resting(): Resting
}

export class Lessons {
  isLoaded = false
  /** As Redis had them when we last read or wrote them. */
  readonly #stored = new Map<Kind, Peaks>()
  #settled: string[] = []
  #said = ''

  constructor(
    private readonly store: Store,
    private readonly needs: Needs,
  ) {}

  async load(): Promise<void> {
    const { config, planner, resting } = this.needs
    const { peaks, lastWords } = await readLearned(this.store, config.me.type)
    const others = lastWords.filter(({ id }) => id !== config.me.id)
    const answers = others.length > 0 ? await areConnected(this.store, others) : []
    this.#merge(peaks)
    this.isLoaded = true
    const isKilled = ({ dyno }: LastWord, index: number): boolean =>
      answers[index] === 'no' || (answers[index] === 'unknown' && dyno === config.me.dyno)
    const killed = others.filter(isKilled)
    if (killed.length === 0) return
    const running = killed.flatMap((word) => word.running)
    planner.learnFromKill(running, planner.sizes.lineBytes - resting().bytes)
    this.#settled = killed.map(({ id }) => id)
    await this.save()
  }

  /** Another process may have met a larger job than we have. */
  #merge(all: NamedPeaks[]): void {
    for (const { name, queue, ...theirs } of all) {
      const kind = this.needs.planner.kinds.of({ name, queue })
      const [stored, wasNews] = [this.#stored.get(kind), this.#hasNews(kind)]
      const isLarger = theirs.largestBytes > Math.max(kind.peaks.largestBytes, stored?.largestBytes ?? 0)
      if (kind.isNew && !kind.peaks.killed) kind.know(theirs)
      else if (isLarger) kind.know({ ...kind.peaks, largestBytes: theirs.largestBytes })
      // Ours are written only if we have learned more, or two processes would answer each other for ever.
      this.#stored.set(kind, wasNews ? theirs : kind.peaks)
    }
  }

  #hasNews(kind: Kind): boolean {
    const [{ peaks }, stored] = [kind, this.#stored.get(kind) ?? NO_PEAKS]
    if (peaks === stored) return false
    const hasMoved = Math.abs(needOf(peaks) - needOf(stored)) > Math.max(LIGHT_BYTES, needOf(stored) / 10)
    const isDue = peaks.runs <= REWRITE.firstRuns || peaks.runs > stored.runs * REWRITE.times
    return isDue || hasMoved || peaks.killed?.times !== stored.killed?.times || peaks.givesBack !== stored.givesBack
  }

  readonly save = coalesce(async () => {
    const kinds = this.needs.planner.kinds.all.filter((kind) => this.#hasNews(kind))
    if (kinds.length === 0 || !this.store.isUp || !this.isLoaded) return
    const [resting, settled] = [this.needs.resting(), this.#settled.splice(0)]
    if (settled.length === 0) this.#merge((await readLearned(this.store, resting.type)).peaks)
    for (const kind of kinds) this.#stored.set(kind, kind.peaks)
    const all = kinds.map(({ name, queue, peaks }) => ({ ...peaks, name, queue }))
    await writeLearned(this.store, resting, all, settled)
  })

  /** A kill leaves no time for this, so it is said beforehand, whenever it has changed by much. */
  sayRunning(running: Running[]): void {
    const { store } = this
    const { id, dyno, type } = this.needs.config.me
    const listed = running.slice(0, LISTED_NAMES)
    const roughly = (n: number): number => Math.floor(Math.log2(n))
    const said = listed
      .map(({ name, queue, runs, ageMs }) => [name, queue, roughly(runs), roughly(Math.min(OLDEST_MS, ageMs + 250))])
      .join()
    if (said === this.#said || !store.isUp) return
    this.#said = said
    const whyUnsubscribed = store.refusal ?? store.deafness
    writeLastWord(store, type, { id, dyno, whyUnsubscribed, running: listed }).catch(ignore)
  }
}
