import { destination, pino } from 'pino'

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
  let unwritable: unknown
  let stream: ReturnType<typeof destination> | undefined
  try {
    if (file) stream = destination({ dest: file, sync: true, mkdir: true })
  } catch (error) {
    unwritable = (error as NodeJS.ErrnoException).code
  }
  const reopen = stream?.reopen.bind(stream)
  // Synchronous, because our last lines come just before an exit.
  stream ??= destination({ dest: 1, sync: true })
  stream.on('error', () => {})
  const write = writerFor(loggerOn(stream))
  if (unwritable) write('error', {}, `Cannot write JOBS_LOG_FILE ${file} (${unwritable}). Logging to stdout.`)
  return { write, writeText: (line) => void stream.write(`${line}\n`), reopen }
}

function loggerOn(stream: { write(line: string): unknown }): Logger {
  const base = { name: 'heroku-jobs', pid: process.pid }
  try {
    return pino({ base, formatters: { level: (level: string) => ({ level }) } }, stream)
  } catch {
    // pino cannot start under --frozen-intrinsics.
    const at = (level: Level) => (fields: object, msg: string) =>
      stream.write(`${JSON.stringify({ level, time: Date.now(), ...base, ...fields, msg })}\n`)
    return { info: at('info'), warn: at('warn'), error: at('error') }
  }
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
