// Loaded with --require into each sandbox. It loads and does nothing more until its worker watches for a leak.
import { parentPort } from 'node:worker_threads'
import type { ToProbe } from './messages.js'

const LIBRARY = /[\\/](classes[\\/]main(-worker)?|process[\\/]master)\.js$/

const port = parentPort ?? process
const { on } = port as NodeJS.EventEmitter

// What the sandbox itself forks is none of ours.
const flag = process.execArgv.indexOf(__filename)
if (flag > 0) process.execArgv.splice(flag - 1, 2)

// A listener of ours before the library's own would take the message that starts the sandbox.
Object.defineProperty(port, 'on', {
  configurable: true,
  writable: true,
  value: function listen(this: NodeJS.EventEmitter, event: string, listener: () => void): unknown {
    if (event === 'message' && port.on === listen && LIBRARY.test(process.argv[1] ?? '')) {
      port.on = on as never
      on.call(port, 'message', hear)
    }
    return on.call(this, event, listener)
  },
})

function hear(message: Partial<ToProbe> | undefined): void {
  try {
    if (message?.herokuJobs) (require('./answers.js') as typeof import('./answers.js')).answer(message.herokuJobs)
  } catch {
    // The worker then knows only that its sandboxes grow.
  }
}
