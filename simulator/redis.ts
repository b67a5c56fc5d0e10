// A real redis-server of our own, on loopback.
import { type ChildProcess, execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { freePort } from './ports.js'

import { tether } from './tether.js'

let program: string | undefined

export class RedisServer {
  readonly #folder = mkdtempSync(join(tmpdir(), 'heroku-jobs-redis-'))
  #process: ChildProcess | undefined

  private constructor(
    readonly port: number,
    private readonly settings: string[],
  ) {}

  /** `settings` may depend on the port, as those for TLS do. */
  static async start(settings: (port: number) => string[] = () => []): Promise<RedisServer> {
    const port = await freePort()
    const server = new RedisServer(port, settings(port))
    await server.up()
    return server
  }

  get url(): string {
    return `redis://127.0.0.1:${this.port}`
  }

  async up(): Promise<void> {
    program ??= execFileSync(process.execPath, [join(__dirname, '../scripts/redis-server.mjs')], {
      encoding: 'utf8',
    }).trim()
    const base = ['--port', String(this.port), '--bind', '127.0.0.1', '--dir', this.#folder, '--save', '']
    const child = spawn(program, [...base, ...this.settings], { detached: true, stdio: ['ignore', 'pipe', 'inherit'] })
    tether(child)
    this.#process = child
    let output = ''
    await new Promise<void>((ready, fail) => {
      child.stdout.on('data', (chunk) => {
        output = (output + chunk).slice(-2000)
        if (output.includes('Ready to accept connections')) ready()
      })
      child.once('exit', () => fail(new Error(`redis-server did not start:\n${output}`)))
    })
  }

  /** SIGSTOP makes it a Redis that accepts connections and never answers. */
  signal(signal: NodeJS.Signals): void {
    this.#process?.kill(signal)
  }

  async down(signal: NodeJS.Signals = 'SIGKILL'): Promise<void> {
    const child = this.#process
    this.#process = undefined
    if (child?.kill(signal)) await once(child, 'exit')
  }

  async close(): Promise<void> {
    await this.down()
    rmSync(this.#folder, { recursive: true, force: true })
  }
}
