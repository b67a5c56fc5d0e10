import type { Session } from 'node:inspector'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'

/** An inspector session inside the process. It opens no port and needs no flag. */
export function openInspector(): Session {
  const { Session } = require('node:inspector') as typeof import('node:inspector')
  const session = new Session()
  session.connect()
  return session
}

/** A thorough collection, which also gives freed pages back to the operating system. */
export async function collectGarbage(): Promise<void> {
  let session: Session | undefined
  try {
    session = openInspector()
    await new Promise((done) => session?.post('HeapProfiler.collectGarbage', done))
    // Disconnecting from inside the inspector's own callback hangs some versions of Node.
    await new Promise(setImmediate)
  } catch {
    collectNow()
  } finally {
    session?.disconnect()
  }
}

type Gc = (options?: { type: 'minor' }) => void
let gc: Gc | undefined

/** A full collection with no job running in between, so that counts and bytes describe the same instant. */
export function collectNow(): void {
  gc ??= (globalThis as { gc?: Gc }).gc ?? exposeGc()
  gc()
  // Dead buffers are freed in the background. The next collection, however small, waits for that.
  gc({ type: 'minor' })
}

function exposeGc(): Gc {
  setFlagsFromString('--expose-gc')
  const exposed = runInNewContext('gc') as Gc
  setFlagsFromString('--no-expose-gc')
  return exposed
}
