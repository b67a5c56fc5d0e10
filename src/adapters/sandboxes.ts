// BullMQ and Bull run a processor that is a file in a pool of sandboxes. Their heaps can be read only from inside, so
// each new one loads a probe.
import type { ChildProcess } from 'node:child_process'
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { existsSync } from 'node:fs'
import type { Worker as Thread } from 'node:worker_threads'
import { OWN_FOLDER } from '../base/own-code.js'
import { ignore } from '../base/time.js'
import type { GuardForAdapters } from '../core/jobs/attached.js'

const PROBE = `${OWN_FOLDER}features/leaks/watch/probe.js`
const LIBRARY = /[\\/](classes[\\/]main|process[\\/]master)\.js$/

/** Bull's is the process itself. */
type Child = { childProcess?: ChildProcess; worker?: Thread } | ChildProcess

export interface SandboxPool {
  retain?(file: string): Promise<Child>
  opts?: { useWorkerThreads?: boolean; workerThreadsOptions?: { execArgv?: string[] } }
}

/** The job in a library's message that starts one. */
type NameOf = (job: { name: string; queue?: { name: string } }) => { name: string; queue: string | undefined }

const followed = new WeakSet<object>()

/** In an app's bundle the probe is no file, and a sandbox that cannot load it would not start. */
const hasProbe = (): boolean => OWN_FOLDER !== undefined && existsSync(PROBE)

export function followSandboxes(pool: SandboxPool, guard: GuardForAdapters, nameOf: NameOf): void {
  const { retain, opts } = pool
  if (followed.has(pool) || typeof retain !== 'function') return
  followed.add(pool)
  // BullMQ gives each thread a port of its own for the debugger, unless it is given flags.
  const flags = opts?.workerThreadsOptions?.execArgv ?? process.execArgv
  if (opts?.useWorkerThreads && !flags.some((flag) => flag.startsWith('--inspect')) && hasProbe())
    opts.workerThreadsOptions = { ...opts.workerThreadsOptions, execArgv: ['--require', PROBE, ...flags] }

  pool.retain = async (file) => {
    const onFork = (message: unknown): void => addProbe((message as { process: ChildProcess }).process)
    subscribe('child_process', onFork)
    const child = await retain.call(pool, file).finally(() => unsubscribe('child_process', onFork))
    const sandbox = 'stdio' in child ? child : (child.childProcess ?? child.worker)
    try {
      if (sandbox && !followed.has(sandbox)) follow(sandbox, guard, nameOf)
    } catch (error) {
      guard.onError('follow a sandbox', error)
    }
    return child
  }
}

/** Bull takes no options for its forks. Node announces a new process just before it is spawned. */
function addProbe(child: ChildProcess & { spawn?(options: { args?: string[] }): unknown }): void {
  const { spawn } = child
  if (!spawn || Object.hasOwn(child, 'spawn')) return
  child.spawn = (options) => {
    const [program = '', ...words] = options.args ?? []
    const isSandbox = program === process.execPath && LIBRARY.test(words.at(-1) ?? '') && hasProbe()
    return spawn.call(child, isSandbox ? { ...options, args: [program, '--require', PROBE, ...words] } : options)
  }
}

function follow(sandbox: ChildProcess | Thread, guard: GuardForAdapters, nameOf: NameOf): void {
  followed.add(sandbox)
  const isThread = 'postMessage' in sandbox
  const method = isThread ? 'postMessage' : 'send'
  const sender = sandbox as unknown as Record<typeof method, (...all: unknown[]) => unknown>
  const send = sender[method].bind(sandbox)
  const beforeJob = guard.onSandbox({
    pid: isThread ? undefined : sandbox.pid,
    send: (message) => void (isThread ? send(message) : send(message, ignore)),
    onMessage: (listener) => void sandbox.on('message', listener),
    onExit: (listener) => void sandbox.once('exit', listener),
  })
  sender[method] = (message, ...rest) => {
    const job = (message as { job?: Parameters<NameOf>[0] } | undefined)?.job
    try {
      if (job) beforeJob(nameOf(job))
    } catch (error) {
      guard.onError('follow a sandbox', error)
    }
    return send(message, ...rest)
  }
}
