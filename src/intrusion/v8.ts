// V8's collector, flags and inspector. Only this folder may use them, and it asks the gate first.
import type { Session } from 'node:inspector'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { every, nextTurn, within } from '../base/time.js'

type Gc = (options?: { type: 'minor' | 'major'; execution?: 'sync'; flavor?: 'last-resort' }) => void

const DETECTION = 'detect-ineffective-gcs-near-heap-limit'
const LONGEST_ANSWER_MS = 10_000
/** From Node 22. */
const HAS_LAST_RESORT = Number.parseInt(process.versions.v8, 10) >= 12

const DISCARD_MS = 1000

let exposed: Gc | undefined
let lasting: Session | undefined

function gcFunction(): Gc {
  exposed ??= (globalThis as { gc?: Gc }).gc
  if (exposed) return exposed
  setFlagsFromString('--expose-gc')
  try {
    exposed = runInNewContext('gc') as Gc
  } finally {
    setFlagsFromString('--no-expose-gc')
  }
  return exposed
}

/** False where Node denies it. */
export function collectOnce(): boolean {
  try {
    gcFunction()()
    // Dead buffers are freed in the background. The next collection, however small, waits for that.
    gcFunction()({ type: 'minor' })
    return true
  } catch {
    return false
  }
}

/** Collects until nothing more is freed, compacts the heap, and gives its free pages back. */
export async function collectAll(): Promise<boolean> {
  try {
    if (HAS_LAST_RESORT) gcFunction()({ type: 'major', execution: 'sync', flavor: 'last-resort' })
    else await collectThroughInspector()
    return true
  } catch {
    return collectOnce()
  }
}

/** V8 does this a moment later, when a job may have filled the heap. So for that moment, V8 may not abort over it. */
async function collectThroughInspector(): Promise<void> {
  const session = openInspector()
  const isDetecting = !process.execArgv.some((flag) => flag.replaceAll('_', '-').includes(DETECTION))
  if (isDetecting) setFlagsFromString(`--no-${DETECTION}`)
  try {
    await within(LONGEST_ANSWER_MS, new Promise((done) => session.post('HeapProfiler.collectGarbage', done)))
  } finally {
    if (isDetecting) setFlagsFromString(`--${DETECTION}`)
    // Disconnecting from inside the inspector's own callback hangs some versions of Node.
    await nextTurn()
    session.disconnect()
  }
}

/** A session inside the process. It opens no port and needs no flag. It throws where Node denies it. */
export function openInspector(to: 'this thread' | 'the main thread' = 'this thread'): Session {
  const { Session } = require('node:inspector') as typeof import('node:inspector')
  const session = new Session()
  if (to === 'this thread') session.connect()
  else session.connectToMainThread()
  return session
}

/** One session that is never closed, since that would stop the heap profiler. It throws as `openInspector` does. */
export function lastingSession(): Session {
  if (lasting) return lasting
  const opened = openInspector()
  // While any session is open, V8 keeps the arguments of the last 1,000 calls of `console`.
  every(DISCARD_MS, () => askInspector(opened, 'Runtime.discardConsoleEntries'))
  lasting = opened
  return opened
}

/** A session on this thread answers before `post` returns. Undefined for a refusal. */
export function askInspector<Result>(session: Session, method: string, parameters: object = {}): Result | undefined {
  let answer: Result | undefined
  session.post(method, parameters, (error, result) => {
    if (!error) answer = result as Result
  })
  return answer
}

export function setFlags(...flags: string[]): void {
  for (const flag of flags) setFlagsFromString(flag)
}
