import { clip, plain } from '../base/text.js'
import { cancel, every, steadyNow } from '../base/time.js'
import type { Progress } from '../operator/dynos/drain.js'

export type Columns<Row> = Record<string, (row: Row) => string | number | null | undefined>

/** Every cell is shown as text, whatever is in it. */
export function table<Row>(rows: Row[], columns: Columns<Row>): string[] {
  const cells = [
    Object.keys(columns),
    ...rows.map((row) => Object.values(columns).map((cell) => plain(String(cell(row) ?? '-')))),
  ]
  const widths = Object.keys(columns).map((_, index) =>
    cells.reduce((most, row) => Math.max(most, row[index]?.length ?? 0), 0),
  )
  return cells.map((row) =>
    row
      .map((cell, index) => cell.padEnd(widths[index] ?? 0))
      .join('  ')
      .trimEnd(),
  )
}

export function timeOf(at: number | undefined): string | undefined {
  return at ? `${new Date(at).toISOString().slice(0, 19)}Z` : undefined
}

/** One line on stderr that says what we wait for. It is redrawn on a terminal, and elsewhere printed when it changes. */
export class ProgressLine {
  readonly #waiting = new Map<string, string>()
  readonly #timer = every(process.stderr.isTTY ? 200 : 1000, () => this.#draw())
  readonly #startedAt = steadyNow()
  #shown = ''

  constructor(private readonly inLocalWords: (message: string) => string) {}

  readonly update: Progress = (dyno, waitingFor) => {
    if (waitingFor) this.#waiting.set(dyno, waitingFor)
    else this.#waiting.delete(dyno)
  }

  say(message: string): void {
    this.erase()
    process.stderr.write(`${plain(this.inLocalWords(message))}\n`)
  }

  erase(): void {
    if (!process.stderr.isTTY || !this.#shown) return
    process.stderr.write('\r\x1b[2K')
    this.#shown = ''
  }

  end(): void {
    cancel(this.#timer)
    this.erase()
  }

  #draw(): void {
    const parts = [...this.#waiting].slice(0, 3).map(([dyno, what]) => `${dyno}: ${this.inLocalWords(what)}`)
    if (parts.length === 0) return this.erase()
    const line = plain(
      `Waiting for ${parts.join(', ')}${this.#waiting.size > 3 ? `, and ${this.#waiting.size - 3} more` : ''}`,
    )
    const seconds = Math.round((steadyNow() - this.#startedAt) / 1000)
    if (process.stderr.isTTY)
      process.stderr.write(`\r\x1b[2K${clip(`${line} (${seconds} s)`, (process.stderr.columns || 80) - 1)}`)
    else if (line !== this.#shown) process.stderr.write(`${line}\n`)
    this.#shown = line
  }
}
