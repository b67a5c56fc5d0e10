// What this process says: log lines, and events for `jobs:events`.
import { typeOf } from '../../base/dyno-name.js'
import { type Level, type Log, type Logger, openLog } from '../../base/log.js'
import { messageOf } from '../../base/text.js'
import { ignore } from '../../base/time.js'
import type { Store } from '../../redis/store.js'
import { type FleetEvent, recordEvent } from '../fleet/events.js'
import { type RunningJob, withoutCursor } from '../fleet/registry.js'
import { reword } from '../platform.js'
import type { Config } from './config.js'

const MOST_UNSENT_EVENTS = 20

export class ProcessLog {
  /** Resolves once the last event is stored, or has failed to be. */
  sent: Promise<void> | undefined
  #logger: Logger | undefined
  #opened: { log: Log; to: unknown } | undefined
  #unsent: FleetEvent[] = []

  constructor(
    private readonly config: Config,
    private readonly store: () => Store | undefined,
    private readonly onEvent: (event: FleetEvent) => void,
  ) {}

  /** The app's own, in place of ours. */
  useLogger(logger: Logger): void {
    this.#logger = logger
  }

  get writesFile(): boolean {
    return Boolean(this.config.settings.logFile) && !this.#logger
  }

  reopen(): void {
    this.#log.reopen?.()
  }

  readonly say = (level: Level, message: string, fields: object = {}): void =>
    this.#log.write(level, { dyno: this.config.me.dyno, ...withoutCursors(fields) }, this.#inLocalWords(message))

  readonly writeText = (lines: string[]): void => {
    for (const line of lines) this.#log.writeText(line)
  }

  readonly onError = (what: string, error: unknown): void => this.say('error', `Could not ${what}: ${messageOf(error)}`)

  /** A decision: one log line, and an event, which may be `about` another process. */
  report(
    level: Level,
    kind: string,
    message: string,
    fields: object = {},
    about?: { dyno: string; pid: number; release?: string },
  ): void {
    const { dyno, pid, release } = about ?? this.config.me
    this.say(level, message, { event: kind, ...fields })
    const { type } = this.config.me
    const processType = type === typeOf(dyno) ? undefined : type
    const event = {
      at: Date.now(),
      kind,
      dyno,
      processType,
      pid,
      release,
      message: this.#inLocalWords(message),
      ...withoutCursors(fields),
    }
    this.#unsent.push(event)
    this.#unsent = this.#unsent.slice(-MOST_UNSENT_EVENTS)
    this.sendEvents()
    this.onEvent(event)
  }

  sendEvents(): void {
    const store = this.store()
    if (store?.isUp) for (const event of this.#unsent.splice(0)) this.sent = recordEvent(store, event).catch(ignore)
  }

  #inLocalWords(message: string): string {
    return reword(message, this.config.platform.advice)
  }

  get #log(): Log {
    const { logFile } = this.config.settings
    const to = this.#logger ?? logFile
    if (!this.#opened || this.#opened.to !== to) this.#opened = { log: openLog(this.#logger, logFile), to }
    return this.#opened.log
  }
}

function withoutCursors(fields: { job?: RunningJob; jobs?: RunningJob[] }): object {
  const { job, jobs } = fields
  return { ...fields, ...(job && { job: withoutCursor(job) }), ...(jobs && { jobs: jobs.map(withoutCursor) }) }
}
