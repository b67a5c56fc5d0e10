import { pino } from 'pino'
import { orNothing } from './or-nothing.js'
import { Output } from './output.js'
import { count } from './text.js'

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
