// Where log lines go. A write never blocks: what its reader has no room for waits here, and the oldest is dropped.
import { closeSync, constants, mkdirSync, openSync, readFileSync, writeSync } from 'node:fs'
import { Socket } from 'node:net'
import { dirname } from 'node:path'
import { isMainThread } from 'node:worker_threads'
import { pino } from 'pino'
import { count, MB, orNothing } from './text.js'
import { after } from './time.js'

const MOST_WAITING_BYTES = MB
const RETRY_MS = 20
/** An exit waits for a reader that takes nothing, and for one that is slow. */
const EXIT_MS = { stalled: 1000, inAll: 3000 }

export class Output {
  #descriptor: number
  /** The rest of a line that has begun to go out. */
  #begun: Buffer | undefined
  readonly #waiting: Buffer[] = []
  #waitingBytes = 0
  #dropped = 0
  #retry: NodeJS.Timeout | undefined

  /** With no file it is stdout. It throws if the file cannot be opened. */
  constructor(
    private readonly file: string | undefined,
    private readonly lineForDropped: (lines: number) => string,
  ) {
    this.#descriptor = this.#open()
  }

  write(line: string): void {
    const bytes = Buffer.from(line)
    this.#waitingBytes += bytes.length
    while (this.#waitingBytes > MOST_WAITING_BYTES && this.#take()) this.#dropped++
    this.#waiting.push(bytes)
    this.#flush()
  }

  /** The old file stays open if the new one cannot be. */
  reopen(): void {
    const old = this.#descriptor
    this.#descriptor = this.#open()
    closeSync(old)
  }

  #open(): number {
    if (!this.file) return 1
    mkdirSync(dirname(this.file), { recursive: true })
    return openSync(this.file, constants.O_WRONLY | constants.O_APPEND | constants.O_CREAT | constants.O_NONBLOCK)
  }

  #take(): Buffer | undefined {
    const line = this.#waiting.shift()
    this.#waitingBytes -= line?.length ?? 0
    return line
  }

  #flush(): void {
    if (((this.file || !isAppWriting()) && this.#send()) || this.#retry) return
    process.on('exit', this.#onExit)
    this.#retry = after(RETRY_MS, () => {
      this.#retry = undefined
      process.off('exit', this.#onExit)
      this.#flush()
    })
  }

  /** False while the reader has no room. */
  #send(): boolean {
    for (;;) {
      const isNotice = !this.#begun && this.#dropped > 0
      const bytes = this.#begun ?? (isNotice ? Buffer.from(this.lineForDropped(this.#dropped)) : this.#waiting[0])
      if (!bytes) return true
      let written = bytes.length
      try {
        written = this.file ? writeSync(this.#descriptor, bytes) : writeToStdout(bytes)
      } catch (error) {
        // Any other failure, such as a full disk, leaves nowhere to report it.
        if ((error as NodeJS.ErrnoException).code === 'EAGAIN') return false
      }
      if (isNotice) this.#dropped = 0
      else if (!this.#begun) this.#take()
      this.#begun = written < bytes.length ? bytes.subarray(written) : undefined
    }
  }

  readonly #onExit = (): void => {
    const startedAt = performance.now()
    // The rest of the app's line will never come.
    if (!this.file && !this.#begun && isAppWriting()) this.#begun = Buffer.from('\n')
    let [movedAt, leftBytes] = [startedAt, this.#waitingBytes]
    while (!this.#send()) {
      const now = performance.now()
      if (this.#waitingBytes < leftBytes) [movedAt, leftBytes] = [now, this.#waitingBytes]
      if (now - movedAt > EXIT_MS.stalled || now - startedAt > EXIT_MS.inAll) return
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2)
    }
  }
}

/** Null for a file or a terminal. */
let pipe: { setBlocking(isBlocking: boolean): unknown } | null | undefined

/** Undefined for a file or a terminal that we have met, and where there is no /proc. */
function stdoutBlocks(): boolean | undefined {
  if (pipe === null) return undefined
  const flags = orNothing(() => /^flags:\s*(\d+)/m.exec(readFileSync('/proc/self/fdinfo/1', 'latin1'))?.[1])
  return flags ? !(Number.parseInt(flags, 8) & constants.O_NONBLOCK) : undefined
}

/** Node holds output of the app's that its reader has had no room for. Asking `process.stdout` would end its blocking. */
export function isAppWriting(): boolean {
  return stdoutBlocks() === false && isMainThread && process.stdout.writableLength > 0
}

/** Whether stdout blocks is the app's to say, and its parent's and children's too. So that changes only for this write. */
function writeToStdout(bytes: Buffer): number {
  if (!stdoutBlocks()) return writeSync(1, bytes)
  pipe ??= orNothing(() => Reflect.get(new Socket({ fd: 1, readable: false }).unref(), '_handle')) ?? null
  pipe?.setBlocking(false)
  try {
    return writeSync(1, bytes)
  } finally {
    pipe?.setBlocking(true)
  }
}

export type Level = 'info' | 'warn' | 'error'

/** pino, bunyan, winston and `console` all fit. */
// biome-ignore lint/suspicious/noExplicitAny: loggers declare many overloads
export type Logger = Record<Level, (...line: any[]) => unknown>

export interface Log {
  write(level: Level, fields: object, message: string): void
  /** A line as it is. It never goes through the app's logger, which would wrap it in JSON. */
  writeText(line: string): void
  /** Present when we write a file. */
  reopen?(): void
}

const BASE = { name: 'heroku-jobs', pid: process.pid }
const outputs = new Map<string | undefined, Output>()

export function openLog(logger: Logger | undefined, file: string | undefined): Log {
  if (logger) {
    let own: Log | undefined
    return {
      write: writerFor(logger),
      writeText(line) {
        own ??= openLog(undefined, file)
        own.writeText(line)
      },
    }
  }
  try {
    const output = outputs.get(file) ?? new Output(file, lineForDropped)
    outputs.set(file, output)
    return {
      write: writerFor(loggerOn(output)),
      writeText: (line) => output.write(`${line}\n`),
      reopen: file ? () => void orNothing(() => output.reopen()) : undefined,
    }
  } catch (error) {
    if (!file) throw error
    const log = openLog(undefined, undefined)
    const { code } = error as NodeJS.ErrnoException
    log.write('error', {}, `Cannot write JOBS_LOG_FILE ${file} (${code}). Logging to stdout.`)
    return log
  }
}

function loggerOn(output: Output): Logger {
  try {
    return pino({ base: BASE, formatters: { level: (level: string) => ({ level }) } }, output)
  } catch {
    // pino cannot start under --frozen-intrinsics.
    const at = (level: Level) => (fields: object, msg: string) => output.write(lineOf(level, fields, msg))
    return { info: at('info'), warn: at('warn'), error: at('error') }
  }
}

function lineOf(level: Level, fields: object, msg: string): string {
  return `${JSON.stringify({ level, time: Date.now(), ...BASE, ...fields, msg })}\n`
}

function lineForDropped(dropped: number): string {
  const message = `${count(dropped, 'log line was', 'log lines were')} dropped, because nothing read them in time.`
  return lineOf('warn', { event: 'dropped', dropped }, message)
}

function writerFor(logger: Logger): Log['write'] {
  const isWinston = 'transports' in logger
  return (level, fields, message) => {
    try {
      if (isWinston) logger[level](message, fields)
      else logger[level](fields, message)
    } catch {
      // A broken logger leaves nowhere to report it, and must not fail a job.
    }
  }
}
