// V8's debugger, which is on only for a moment.
import type { Debugger, Runtime } from 'node:inspector'
import { promisify } from 'node:util'
import { tryWithin } from '../base/time.js'
import { gate } from './gate.js'
import type { Purpose } from './policy.js'
import { askInspector, openInspector } from './v8.js'

/** V8 walks the heap for its scripts, and hashes each. */
const LISTING = { collections: 1, ms: 300 }
const PAUSE_MS = 1000

/** The scripts that V8 has loaded. Undefined if the host cannot afford it now. No code runs meanwhile. */
export function loadedScripts(purpose: Purpose): Debugger.ScriptParsedEventDataType[] | undefined {
  if (!gate.allows(purpose, LISTING)) return undefined
  const session = openInspector()
  const scripts: Debugger.ScriptParsedEventDataType[] = []
  session.on('Debugger.scriptParsed', ({ params }) => params.url && scripts.push(params))
  askInspector(session, 'Debugger.enable')
  session.disconnect()
  return scripts
}

interface Paused {
  frames: { name: string; file: string; line: number }[]
  value: string
}

/**
 * For the watchdog's thread: pauses the main thread for an instant, and evaluates `expression` there. It needs no leave,
 * since that thread is blocked already. Undefined while that is inside native code.
 */
export async function lookIntoMainThread(expression: string): Promise<Paused | undefined> {
  const session = openInspector('the main thread')
  const post = promisify(session.post.bind(session)) as (method: string, parameters?: object) => Promise<unknown>
  const files = new Map<string, string>()
  session.on('Debugger.scriptParsed', ({ params }) => files.set(params.scriptId, params.url.replace('file://', '')))
  try {
    return await tryWithin(PAUSE_MS, async () => {
      const paused = new Promise<Debugger.CallFrame[]>((resolve) =>
        session.once('Debugger.paused', ({ params }) => resolve(params.callFrames)),
      )
      await post('Debugger.enable')
      await post('Debugger.pause')
      const frames = (await paused).map(({ functionName: name, location }) => ({
        name,
        file: files.get(location.scriptId) ?? '',
        line: location.lineNumber + 1,
      }))
      // In the global scope: the paused frame's may hide its names, as Node's own modules do.
      const { result } = (await post('Runtime.evaluate', { expression })) as Runtime.EvaluateReturnType
      return { frames, value: result.value }
    })
  } finally {
    // This also resumes it. Node would wait at exit for a session that is still connected.
    session.disconnect()
  }
}
