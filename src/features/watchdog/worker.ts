// A blocked event loop. This thread could not act on it, so it only keeps a pulse that thread.ts can see.
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { Worker, type WorkerOptions } from 'node:worker_threads'
import { OWN_FOLDER } from '../../base/own-code.js'
import type { Core, Feature } from '../../core/feature.js'
import type { RunningJob } from '../../core/fleet/registry.js'
import type { Identity } from '../../core/process/config.js'
import type { Settings } from '../../settings/table.js'

export interface WatchdogData {
  pulse: Int32Array
  pulseMs: number
  settings: Settings
  me: Identity
  isManaged: boolean
  ownFolder: string | undefined
}

export interface Peek {
  current?: RunningJob
  jobs: RunningJob[]
}

export function start({ config, log, jobs, manager, every }: Core): Feature {
  const { settings, me } = config
  const pulse = new Int32Array(new SharedArrayBuffer(4))
  const pulseMs = Math.max(10, Math.min(250, settings.watchdogMs / 4))
  every(pulseMs, () => Atomics.add(pulse, 0, 1))
  jobs.trackCurrent()
  // The thread calls this through the inspector, while the main thread is paused inside the job.
  const peek = (): string => JSON.stringify({ current: jobs.current(), jobs: jobs.list(1000) } satisfies Peek)
  Object.defineProperty(globalThis, Symbol.for('heroku-jobs.peek'), { value: peek, configurable: true })

  const workerData: WatchdogData = {
    pulse,
    pulseMs,
    settings,
    me,
    isManaged: manager !== undefined,
    ownFolder: OWN_FOLDER,
  }
  const thread = startThread({ workerData, execArgv: [] })
  thread.on('error', (error) => log.onError('run the watchdog', error))
  thread.unref()
  return { stop: () => void thread.terminate() }
}

/** From its file where there is one, which costs less memory. An ES module has no `__dirname`. */
function startThread(options: WorkerOptions): Worker {
  const file = typeof __dirname === 'string' && join(__dirname, 'thread.js')
  if (file && existsSync(file)) return new Worker(file, options)
  const { SOURCE } = require('./source.js') as typeof import('./source.js')
  return new Worker(SOURCE, { ...options, eval: true })
}
