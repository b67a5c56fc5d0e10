// JOBS_METRICS_LOG: the metrics as `sample#name=value` lines, one for the process and one for each queue.
import { quantileMs } from '../../base/histogram.js'
import type { Sample } from '../../base/metrics.js'
import type { Core, Feature } from '../../core/feature.js'
import { samplesOf } from './samples.js'

export function start(core: Core): Feature {
  const lines = new MetricLines(core)
  core.every(core.config.settings.metricsLogMs, () => lines.next().then(core.log.writeText))
  return {}
}

class MetricLines {
  /** The counters and buckets as they stood at the last call. */
  #last = new Map<string, number>()

  constructor(private readonly core: Core) {}

  /** Counts and run times are those since the last call. */
  async next(): Promise<string[]> {
    const samples = await samplesOf(this.core)
    const [last, now] = [this.#last, new Map<string, number>()]
    this.#last = now
    const increase = (key: string, value: number): number => {
      now.set(key, value)
      return Math.max(0, value - (last.get(key) ?? 0))
    }
    const byQueue = new Map<string | undefined, string[]>([[undefined, []]])
    const add = (queue: string | undefined, name: string, value: number): void =>
      void byQueue.set(queue, [...(byQueue.get(queue) ?? []), `sample#jobs_${name}=${value}`])

    for (const sample of samples) {
      const { queue, job_name: job } = sample.labels
      // Each job name would be a metric of its own.
      if (job !== undefined || sample.buckets) continue
      const name = nameOf(sample)
      add(
        queue || undefined,
        name,
        sample.name.endsWith('_total') ? increase(`${name} ${queue}`, sample.value) : sample.value,
      )
    }
    for (const {
      labels: { queue },
      buckets: runTimes = [],
    } of samples) {
      const buckets = [...runTimes].map(([ms, runs]): [number, number] => [ms, increase(`${ms} ${queue}`, runs)])
      for (const [name, share] of Object.entries({ median: 0.5, p95: 0.95 })) {
        const ms = quantileMs(buckets, share)
        if (ms !== undefined) add(queue || undefined, `run_${name}_seconds`, ms / 1000)
      }
    }
    return [...byQueue].map(([queue, fields]) => [this.#origin(queue), ...fields].join(' '))
  }

  /** Most receivers tell series apart by `source` alone. A manager's children each add their index. */
  #origin(queue: string | undefined): string {
    const dyno = asWord(this.core.config.me.dyno)
    const source = [dyno, this.core.manager?.briefing.index, queue && asWord(queue)]
      .filter((part) => part !== undefined)
      .join('.')
    return `source=${source} dyno=${dyno}${queue ? ` queue=${asWord(queue)}` : ''}`
  }
}

function nameOf({ name, labels: { queue: _, ...others } }: Sample): string {
  return [name.replace(/_total$/, ''), ...Object.values(others)].join('_')
}

/** A space, an equals sign or a line break in a name could otherwise add a field or a line. */
function asWord(name: string): string {
  return name.replace(/[^\w.:-]/gu, (character) => `_${character.codePointAt(0)?.toString(16)}`)
}
