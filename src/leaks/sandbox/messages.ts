// What a worker and the probe in its sandbox say to each other. A queue library passes over what has no `cmd`.
import type { Line } from '../lines/line.js'
import type { Holdings } from '../windows.js'

export interface ToProbe {
  herokuJobs: 'look' | 'lines' | 'stop'
}

export type FromProbe =
  { herokuJobs: 'looked'; holdings: Holdings; tookMs: number } | { herokuJobs: 'lines'; lines: Line[] }
