// Can the host afford a pause now? Pure: all that is known of the host is passed in.
import { formatBytes, formatDuration, MB } from '../base/text.js'

const UNASKED_MS = 500

/**
 * The longest pause for each purpose, in a worker and in a process that listens on a port, and the share of V8's limit
 * up to which the heap may be collected for it.
 */
const LIMITS = {
  'leak detection': { workerMs: UNASKED_MS, serverMs: 50, heapShare: 0.7 },
  "the restart's leak report": { workerMs: UNASKED_MS, serverMs: UNASKED_MS, heapShare: 0.7 },
  'the memory check': { workerMs: UNASKED_MS, serverMs: UNASKED_MS, heapShare: 0.9 },
  // A job waits for it, and the garbage may otherwise get the dyno killed.
  'the throttle': { workerMs: 2 * UNASKED_MS, serverMs: UNASKED_MS, heapShare: 0.9 },
  "an operator's command": { workerMs: 5000, serverMs: 5000, heapShare: 0.7 },
  'a test': { workerMs: Number.POSITIVE_INFINITY, serverMs: Number.POSITIVE_INFINITY, heapShare: 0.7 },
}

export type Purpose = keyof typeof LIMITS

/**
 * V8 aborts the process after four full collections in a row that leave the heap at 80% of its limit and take 60% of
 * the time. Below this share, ours cannot be one of them.
 */
export const CROWDED = 0.7
/** In a crowded heap the app first gets this many times the pause, so that V8 does not count ours either. */
const APP_TIME = 1.5
/** For a heap of small objects on an idle machine. Most heaps take under half of this. */
const SLOWEST_MS_A_MB = 2
/** A collection waits for V8's other threads, which even an idle virtual machine delays now and then. */
const JITTER_MS = 30
/** Between two collections of the same heap. */
const SPREAD = 1.5
/** A collection visits every page, and those in swap come from the disk. */
const SWAP_MS_A_MB = 10

export interface Host {
  /** In pages, with its garbage. */
  heapBytes: number
  heapLimitBytes: number
  swapBytes: number
  /** How many times longer than on an idle machine work takes now. */
  slowdown: number
  /** Of our own recent collections, at their slowest. */
  seenMsAMb: number
  /** One of ours from the last few seconds: how long it took, and what it left. */
  justSeen?: { ms: number; heapBytes: number }
  sinceCollectionMs: number
  /** The shortest time for which a running job's lock can go without renewal. */
  lockSlackMs: number
  isDryRun: boolean
  /** It costs a few milliseconds, so it is asked only where it matters. */
  isListening(): boolean
}

export interface Cost {
  /** Full garbage collections, one after the other. */
  collections: number
  /** Other work, on an idle machine. */
  ms?: number
  /** Of heap, for a moment. */
  bytes?: number
}

export interface Refusal {
  kind: 'dry run' | 'heap' | 'lock' | 'pause' | 'too soon'
  /** Finishes "… because ". */
  text: string
  /** For `too soon`. */
  waitMs?: number
}

/** It errs on the long side. A heap that was just collected takes about as long again, and only its growth is unknown. */
function expectedPauseMs(host: Host, { collections, ms = 0 }: Cost, justSeen?: Host['justSeen']): number {
  const { heapBytes, swapBytes, slowdown, seenMsAMb } = host
  const msFor = (bytes: number): number => (Math.max(0, bytes) * Math.max(SLOWEST_MS_A_MB * slowdown, seenMsAMb)) / MB
  const againMs = justSeen ? justSeen.ms * SPREAD + msFor(heapBytes - justSeen.heapBytes) : Number.POSITIVE_INFINITY
  const onceMs = collections > 0 ? JITTER_MS + (Math.min(swapBytes, heapBytes) * SWAP_MS_A_MB) / MB : 0
  return collections * Math.min(msFor(heapBytes), againMs) + onceMs + ms * slowdown
}

/** Undefined if the host can afford it. */
export function refusalOf(purpose: Purpose, host: Host, cost: Cost): Refusal | undefined {
  const { workerMs, serverMs, heapShare } = LIMITS[purpose]
  if (host.isDryRun && purpose !== "an operator's command" && purpose !== 'a test')
    return { kind: 'dry run', text: 'this is a dry run (JOBS_DRY_RUN)' }

  const { collections, bytes = 0 } = cost
  const share = collections + bytes > 0 ? (host.heapBytes + bytes) / host.heapLimitBytes : 0
  if (share > (collections === 1 ? heapShare : CROWDED)) {
    const sizes = `the heap (${formatBytes(host.heapBytes)}) is too close to V8's limit (${formatBytes(host.heapLimitBytes)})`
    return { kind: 'heap', text: sizes }
  }

  const inWords = (ms: number): string => `it could pause the process for ${formatDuration(ms)}`
  const [worstMs, pauseMs] = [expectedPauseMs(host, cost), expectedPauseMs(host, cost, host.justSeen)]
  // The other half is for the app's own pauses, and for the way to Redis.
  if (worstMs > host.lockSlackMs / 2)
    return { kind: 'lock', text: `${inWords(worstMs)}, which could cost a job its lock` }
  const pause =
    formatDuration(pauseMs) === formatDuration(workerMs) ? 'it could pause the process for too long' : inWords(pauseMs)
  if (pauseMs > workerMs) return { kind: 'pause', text: `${pause}, and the limit is ${formatDuration(workerMs)}` }
  if (pauseMs > serverMs && host.isListening())
    return { kind: 'pause', text: `${pause}, and the limit for a server is ${formatDuration(serverMs)}` }

  const waitMs = share > CROWDED ? APP_TIME * pauseMs - host.sinceCollectionMs : 0
  return waitMs > 0 ? { kind: 'too soon', text: 'V8 has just collected a heap that is nearly full', waitMs } : undefined
}
