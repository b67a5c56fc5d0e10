// One boot of a dyno: a real process group.
import { type ChildProcess, execFileSync, spawn } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { connect } from 'node:net'
import { createInterface } from 'node:readline'

import { tether } from './tether.js'

export interface DynoPlan {
  name: string
  type: string
  command: string
  cwd: string
  env: Record<string, string | undefined>
  port: number
  /** The boot whose id and time of creation this one keeps. */
  sameAs?: Dyno
  log(source: 'app' | 'heroku', message: string): void
}

export class Dyno {
  /** The API's id. HEROKU_DYNO_ID is another, as it may be on Heroku. */
  readonly id: string
  readonly createdAt: Date
  readonly startedAt = new Date()
  readonly name: string
  readonly type: string
  readonly exited: Promise<void>
  state: 'starting' | 'up' | 'crashed' | 'down' = 'starting'
  /** A number, or the signal that killed it. */
  exit: number | string | undefined
  isStopping = false
  readonly #process: ChildProcess

  constructor(readonly plan: DynoPlan) {
    this.id = plan.sameAs?.id ?? randomUUID()
    this.createdAt = plan.sameAs?.createdAt ?? this.startedAt
    this.name = plan.name
    this.type = plan.type
    plan.log('heroku', `Starting process with command \`${plan.command}\``)
    const isList = /[;&|]/.test(plan.command)
    const { cwd, env } = plan
    this.#process = spawn('sh', ['-c', isList ? `trap : TERM; ${plan.command}` : `exec ${plan.command}`], {
      cwd,
      env,
      detached: true,
      stdio: ['ignore', 'pipe', 'pipe'],
    })
    tether(this.#process)
    for (const input of [this.#process.stdout, this.#process.stderr])
      if (input) createInterface({ input }).on('line', (line) => plan.log('app', line))
    // When its command ends, Heroku ends the whole dyno.
    this.#process.once('exit', () => this.isStopping || this.signal('SIGKILL'))
    this.exited = new Promise((ended) => {
      this.#process.once('close', (code, signal) => {
        this.exit = code ?? signal ?? undefined
        this.state = this.isStopping ? 'down' : 'crashed'
        plan.log('heroku', `Process exited with status ${this.exit}`)
        ended()
      })
    })
    this.#becomeUp()
  }

  get pid(): number {
    return this.#process.pid ?? 0
  }

  get isAlive(): boolean {
    return this.exit === undefined
  }

  /** To every process of the dyno. */
  signal(signal: NodeJS.Signals): void {
    try {
      if (this.pid && this.isAlive) process.kill(-this.pid, signal)
    } catch {
      // The group has just ended.
    }
  }

  /** SIGTERM, a second one as Heroku may send, and SIGKILL after `killMs`. */
  stop(killMs: number): Promise<void> {
    if (this.isStopping || !this.isAlive) return this.exited
    this.isStopping = true
    this.plan.log('heroku', 'Stopping all processes with SIGTERM')
    this.signal('SIGTERM')
    const again = setTimeout(() => this.signal('SIGTERM'), 200)
    const kill = setTimeout(() => {
      this.plan.log(
        'heroku',
        `Error R12 (Exit timeout) -> At least one process failed to exit within ${killMs / 1000} seconds of SIGTERM`,
      )
      this.signal('SIGKILL')
    }, killMs)
    return this.exited.then(() => [again, kill].forEach(clearTimeout))
  }

  /** A web dyno is up once it listens. */
  #becomeUp(): void {
    const up = (): void => {
      if (this.state !== 'starting') return
      this.state = 'up'
      this.plan.log('heroku', 'State changed from starting to up')
    }
    if (this.type !== 'web') return up()
    const socket = connect(this.plan.port, '127.0.0.1', () => {
      socket.destroy()
      up()
    })
    socket.on('error', () => this.isAlive && setTimeout(() => this.#becomeUp(), 25))
  }
}

/** On Linux, a group's first process counts in full and the others by their share (PSS). macOS has no /proc. */
export function memoryByGroup(groups: number[]): Map<number, number> {
  const bytes = new Map<number, number>()
  for (const [group = 0, kb = 0] of existsSync('/proc/self/stat') ? fromProc(groups) : fromPs())
    bytes.set(group, (bytes.get(group) ?? 0) + kb * 1024)
  return bytes
}

function fromPs(): number[][] {
  const lines = execFileSync('ps', ['-A', '-o', 'pgid=,rss='], { encoding: 'utf8' }).trim().split('\n')
  return lines.map((line) => line.trim().split(/\s+/).map(Number))
}

function fromProc(groups: number[]): number[][] {
  const seen = new Set<number>()
  return readdirSync('/proc')
    .filter(Number)
    .map((pid) => {
      try {
        const group = Number(/.*\) \S \d+ (\d+)/s.exec(readFileSync(`/proc/${pid}/stat`, 'latin1'))?.[1])
        if (!groups.includes(group)) return []
        const field = seen.has(group) ? /^Pss:\s+(\d+)/m : /^Rss:\s+(\d+)/m
        seen.add(group)
        return [group, Number(field.exec(readFileSync(`/proc/${pid}/smaps_rollup`, 'latin1'))?.[1] ?? 0)]
      } catch {
        return []
      }
    })
}
