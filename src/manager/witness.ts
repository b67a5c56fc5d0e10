// Heroku and a terminal signal every process, and other platforms the manager alone. Passing on a signal that children
// have heard would double it, and many apps take a second one for "exit now". An idle shell tells which it was.
import { spawn } from 'node:child_process'
import { tryWithin } from '../base/time.js'

const PATIENCE_MS = 250
/** An earlier end was by a signal of its own. */
const RECENT_MS = 1000
/** It ends with us, when its input closes. */
const WAIT = "trap '' HUP USR1 USR2 TSTP TTIN; read line"

export class Witness {
  readonly #shell = spawn('/bin/sh', ['-c', WAIT], { stdio: ['pipe', 'ignore', 'ignore'], env: {} })
  readonly #end = new Promise<{ signal: NodeJS.Signals | null; at: number } | undefined>((resolve) => {
    this.#shell.on('exit', (_code, signal) => resolve({ signal, at: performance.now() }))
    this.#shell.on('error', () => resolve(undefined))
  })

  get pid(): number | undefined {
    return this.#shell.pid
  }

  /** True if the signal that we have just had went to the other processes too. */
  async saw(signal: NodeJS.Signals): Promise<boolean> {
    const end = await tryWithin(PATIENCE_MS, () => this.#end)
    return end?.signal === signal && performance.now() - end.at < RECENT_MS
  }
}
