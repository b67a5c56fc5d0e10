// The app's log stream, and its HTTPS drains (here plain HTTP, on loopback only).
import { randomUUID } from 'node:crypto'
import { EventEmitter } from 'node:events'

export interface LogLine {
  at: Date
  source: 'app' | 'heroku'
  dyno: string
  message: string
}

const KEPT_LINES = 20_000
const BATCH_MS = 50

const stamp = (at: Date): string => at.toISOString().replace('Z', '000+00:00')

export function asText({ at, source, dyno, message }: LogLine): string {
  return `${stamp(at)} ${source}[${dyno}]: ${message}`
}

export function asFrame({ at, source, dyno, message }: LogLine): string {
  const line = `<${source === 'app' ? 190 : 45}>1 ${stamp(at)} host ${source} ${dyno} - ${message}\n`
  return `${Buffer.byteLength(line)} ${line}`
}

export class Logplex extends EventEmitter<{ line: [LogLine] }> {
  readonly lines: LogLine[] = []
  readonly drains: string[] = []
  #batch: LogLine[] = []

  write(source: LogLine['source'], dyno: string, message: string): void {
    const line = { at: new Date(), source, dyno, message }
    if (this.lines.push(line) > KEPT_LINES) this.lines.splice(0, KEPT_LINES / 2)
    this.emit('line', line)
    if (this.drains.length > 0 && this.#batch.push(line) === 1) setTimeout(() => this.#deliver(), BATCH_MS).unref()
  }

  #deliver(): void {
    const lines = this.#batch.splice(0)
    for (const drain of this.drains) {
      const url = new URL(drain)
      if (url.hostname !== '127.0.0.1') continue
      const headers = {
        Authorization: `Basic ${btoa(`${url.username}:${decodeURIComponent(url.password)}`)}`,
        'Content-Type': 'application/logplex-1',
        'Logplex-Msg-Count': String(lines.length),
        'Logplex-Frame-Id': randomUUID(),
      }
      const post = (): Promise<unknown> =>
        fetch(url.origin + url.pathname, { method: 'POST', headers, body: lines.map(asFrame).join('') })
      post()
        .catch(post)
        .catch(() => {})
    }
  }
}
