// What `jobs:doctor` says of jobs that are too large for their dyno.
import { clip, formatBytes } from '../../base/text.js'
import { type Check, warning } from '../../operator/doctor/check.js'
import type { ProcessRow } from '../../operator/dynos/ps.js'
import type { Fleet } from '../../operator/fleet.js'
import { measuredSizes } from './size.js'

const NEAR_QUOTA = 0.85
const MOST_JOBS = 3

export async function sizeChecks(fleet: Fleet, _: unknown, processes: ProcessRow[]): Promise<Check[]> {
  return (await measuredSizes(fleet)).flatMap(({ type, restingBytes, quotaBytes: measuredIn, jobs }) => {
    // The dyno may have been made larger since.
    const quotaBytes = processes.find((one) => one.type === type)?.quota ?? measuredIn ?? 0
    const tooLarge = jobs.filter(
      ({ peakBytes }) => peakBytes > quotaBytes / 10 && (restingBytes ?? 0) + peakBytes > quotaBytes * NEAR_QUOTA,
    )
    return tooLarge
      .slice(0, MOST_JOBS)
      .map(({ name, peakBytes }) =>
        warning(
          'size',
          `One "${clip(name, 100)}" job alone needs ${formatBytes(peakBytes)}, which takes ${type} to ${formatBytes((restingBytes ?? 0) + peakBytes)} of its ${formatBytes(quotaBytes)}.`,
          'Use a larger dyno, or have the job work in smaller pieces. See jobs:size.',
        ),
      )
  })
}
