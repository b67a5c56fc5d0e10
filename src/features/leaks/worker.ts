// Keeps this process's memory history. All that a watch needs is loaded only when one begins.

import { formatBytes } from '../../base/text.js'
import { ignore, steadyNow, tryWithin, uptimeMs } from '../../base/time.js'
import type { Core, Feature } from '../../core/feature.js'
import { isForMemory } from '../../core/fleet/orders.js'
import { History, Sandboxes } from './history.js'
import type { LeakFinder } from './leak-finder.js'
import { jobsInWords, TimelineRecorder } from './timeline.js'
import { LeakWatchScheduler } from './watch-scheduler.js'

declare module '../../core/fleet/questions.js' {
  interface Answers {
    /** Writes the memory history now. */
    flush: true
    /** Looks harder for leaks for `durationMs`. */
    watch: true
    profile: object
  }
}

const TICK_MS = 1000
const LONGEST_WATCH_MS = 6 * 3_600_000
const CONCLUDE_MS = 5000
/** A process that ends sooner has nothing to add to its release's summary. */
const LEAST_SUMMED_UP_MS = 60_000

export function start(core: Core): Feature {
  const { jobs, meter } = core
  const timeline = new TimelineRecorder()
  const sandboxes = new Sandboxes(core.safely)
  const history = new History({ ...core, timeline, hasThreads: () => sandboxes.hasThreads })
  let loaded: LeakFinder | undefined
  const finder = (): LeakFinder => {
    const { LeakFinder } = require('./leak-finder.js') as typeof import('./leak-finder.js')
    const ownParts = (): object[] => [...core.ownParts(), core, timeline, sandboxes, history, scheduler, finder()]
    loaded ??= new LeakFinder({ ...core, timeline, sandboxes, history, ownParts })
    return loaded
  }
  const scheduler = new LeakWatchScheduler({
    ...core,
    leakFinder: {
      get isWatching() {
        return loaded?.isWatching === true
      },
      watch: () => finder().watch(),
      traced: () => finder().traced(),
    },
  })
  core.every(TICK_MS, () => scheduler.tick())

  return {
    onEnded(all) {
      for (const ended of all) history.recorder.note(ended)
    },
    onReading(isPoint, ended) {
      const [at, { reading }] = [steadyNow(), meter]
      // A sudden rise is laid on the jobs that run, and on one that has just ended.
      timeline.notice(
        at,
        reading.bytes,
        () => [...(ended ? [ended] : []), ...jobs.runs.map(({ job }) => job)],
        meter.boot.bytes,
      )
      if (isPoint) timeline.sample(at, reading)
    },
    onSandbox: (sandbox) => sandboxes.add(sandbox),
    sandboxPids: () => sandboxes.pids,
    answerers: () => ({
      flush: () =>
        finder()
          .flush()
          .then(() => true),
      watch(durationMs) {
        finder()
          .watch(Math.max(0, Math.min(durationMs, LONGEST_WATCH_MS)))
          .catch(ignore)
        return true
      },
      profile: async (durationMs) => (await import('./watch/profile.js')).profileHeap(durationMs),
    }),
    async explainRestart(cause) {
      const rise = isForMemory(cause) ? timeline.mainStep(meter.boot.bytes, meter.reading.bytes) : undefined
      const words = rise ? ` It grew by ${formatBytes(rise.bytes)} at once while it ran ${jobsInWords(rise)}.` : ''
      const bloat = { ...(rise && { jobs: rise.runs, stepBytes: rise.bytes }), words }
      const found = await tryWithin(CONCLUDE_MS, () => finder().conclude())
      if (!found || found.growth.length + found.suspects.length === 0) return bloat
      const { blameInWords, factsAbout } = await import('./analysis/findings.js')
      return { ...bloat, ...factsAbout(found), words: `${words} ${blameInWords(found)}` }
    },
    measure: () => finder().measure(),
    stop: () => Promise.all([(loaded || uptimeMs() > LEAST_SUMMED_UP_MS) && finder().stop(), history.stop()]),
  }
}
