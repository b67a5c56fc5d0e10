// Loaded with --require into each sandbox. It loads and does nothing more until its worker watches for a leak.
import { parentPort } from 'node:worker_threads'
import { patch } from '../../../intrusion/patch.js'
import type { ToProbe } from './in-sandbox.js'

const LIBRARY = /[\\/](classes[\\/]main(-worker)?|process[\\/]master)\.js$/

const port = parentPort ?? process

// What the sandbox itself forks is none of ours.
const flag = process.execArgv.indexOf(__filename)
if (flag > 0) process.execArgv.splice(flag - 1, 2)

// A listener of ours before the library's own would take the message that starts the sandbox.
let hasHeard = false
const undo = patch(
  port,
  'on',
  (on) =>
    function (this: NodeJS.EventEmitter, event: string, listener: () => void): unknown {
      if (event === 'message' && !hasHeard && LIBRARY.test(process.argv[1] ?? '')) {
        hasHeard = true
        undo()
        on.call(port, 'message', hear)
      }
      return on.call(this, event, listener)
    },
)

function hear(message: ToProbe | undefined): void {
  try {
    if (message?.herokuJobs) (require('./in-sandbox.js') as typeof import('./in-sandbox.js')).answer(message)
  } catch {
    // The worker then knows only that its sandboxes grow.
  }
}
