// Finds the app's workers with no change to its code. All four libraries are CommonJS, also when they are imported.
import { Server } from 'node:http'
import Module from 'node:module'

type Method = (this: object, ...all: unknown[]) => unknown
type Class = { prototype: Record<string, Method> }

/** The file that defines the class, its name among the file's exports, and the method that starts work. */
const LIBRARIES: { file: RegExp; exported?: string; method: string }[] = [
  { file: /bullmq[^/]*\/dist\/cjs\/classes\/worker\.js$/, exported: 'Worker', method: 'run' },
  { file: /\/bull\/lib\/queue\.js$/, method: 'process' },
  { file: /\/bee-queue\/lib\/queue\.js$/, method: 'process' },
  { file: /\/pg-boss\/src\/index\.js$/, method: 'start' },
]

function onCall(type: Class | undefined, name: string, act: (target: object, all: unknown[]) => void): void {
  const method = type?.prototype?.[name]
  if (!type || !method) return
  type.prototype[name] = function (...all) {
    const result = method.apply(this, all)
    act(this, all)
    return result
  }
}

/** Calls `found` with each worker as it starts, and with the HTTP server that listens on `port`. */
export function discover(found: (target: object) => void, port: number | undefined): void {
  const patch = ({ filename, exports }: NodeJS.Module): void => {
    const library = LIBRARIES.find(({ file }) => file.test(filename.replaceAll('\\', '/')))
    if (library) onCall(library.exported ? exports[library.exported] : exports, library.method, found)
  }
  for (const loaded of Object.values(require.cache)) if (loaded?.loaded) patch(loaded)
  const modules = Module.prototype as unknown as { load(this: NodeJS.Module, file: string): void }
  const { load } = modules
  modules.load = function (file) {
    load.call(this, file)
    patch(this)
  }

  onCall(Server as unknown as Class, 'listen', (server, [where]) => {
    if (port && Number((where as { port?: unknown } | undefined)?.port ?? where) === port) found(server)
  })
}
