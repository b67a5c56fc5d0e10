// Takes one reading of every metric: the core's, and those that other features measure.

import { type Sample, sampleOf } from '../../base/metrics.js'
import { uptimeMs } from '../../base/time.js'
import type { Core } from '../../core/feature.js'
import { shownState } from '../../core/jobs/unseen.js'

/** No two have the same name and labels. */
export async function samplesOf(core: Core): Promise<Sample[]> {
  const samples = new Map<string, Sample>()
  core.jobs.tellEnded()
  for (const sample of [ofProcess(core), ...(await Promise.all(core.tell('measure')))].flatMap((all) => all ?? [])) {
    const { name, labels, value } = sample
    const key = JSON.stringify([name, labels])
    const earlier = samples.get(key)?.value
    // Queues of two libraries, or with two prefixes, may have one name.
    const isSum = name.startsWith('queue_') && !/_(seconds|paused|busy)$/.test(name)
    samples.set(key, { ...sample, value: isSum ? value + (earlier ?? 0) : Math.max(value, earlier ?? value) })
  }
  return [...samples.values()]
}

function ofProcess({ config, state, jobs, workload, meter }: Core): Sample[] {
  const [{ limits }, reading] = [config, meter.read()]
  const shown = shownState(state.current, workload.unseen)
  return [
    ...sampleOf('memory_bytes', reading.bytes),
    ...sampleOf('heap_bytes', reading.heapBytes),
    ...sampleOf('buffer_bytes', reading.bufferBytes),
    ...sampleOf('limit_bytes', limits.limitBytes),
    ...sampleOf('quota_bytes', limits.quotaBytes),
    ...sampleOf('uptime_seconds', Math.round(uptimeMs() / 1000)),
    ...sampleOf('busy', jobs.busy),
    ...sampleOf('concurrency', workload.concurrency),
    ...sampleOf('finished_total', jobs.finished),
    ...['working', 'quiet', 'draining', 'stopping'].flatMap((name) =>
      sampleOf('state', Number(shown === name), { state: name }),
    ),
    ...['quiet', 'draining', 'starting', 'isolating', 'stopping'].flatMap((reason) =>
      sampleOf('hold', Number(state.holds.some((hold) => hold.reason === reason)), { reason }),
    ),
  ]
}
