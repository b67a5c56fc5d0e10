// All that differs between the places where an app runs. No code outside this folder asks which one it is on.
import type { Named } from '../base/dyno-name.js'
import type { Settings } from '../settings/table.js'

export interface Platform {
  /** Only `detect.ts` reads it. */
  readonly id: string
  /** Who the process with these settings is. */
  identify(settings: Settings): Instance
  /** Every instance has a process type, and only `web` gets requests. */
  readonly hasProcessTypes: boolean
  /** From its name alone. A one-off instance is never started again, so it is never restarted. */
  looksOneOff(name: string): 'surely' | 'perhaps' | undefined
  /** It never fails: where the platform does not say, the name decides. */
  isOneOff(name: string): Promise<boolean>

  /** This instance's memory quota. */
  quota(settings: Settings): Quota
  /** Variables whose values all processes of the instance share. With none, its other processes cannot be found. */
  readonly sharedVariables: string[]
  /** The multiple of its quota at which an instance is killed, if that is known. */
  killRatio(name: string, settings: Settings): Promise<number | undefined>

  readonly shutdown: Shutdown

  /** Undefined where an instance is replaced by exiting. */
  readonly api: PlatformApi | undefined
  /** The exit code that gets an instance started again. */
  exitCode(settings: Settings): number
  /** Set where the platform holds an exit against the instance. */
  readonly exitCost: ExitCost | undefined
  /** All processes of an instance end together. Otherwise an exit replaces one process, and the others run on. */
  readonly endsAllProcesses: boolean
  /** True only if the platform says that this instance no longer runs. For replacements that get a new name. */
  isRemoved(name: string): Promise<boolean>

  /** The platform's own Redis service has certificates that no authority has signed. */
  isSelfSignedRedis(url: URL): boolean
  readonly advice: Advice

  /** Starts what the guard does for the platform in the background. Returns how to stop it. */
  attend?(guard: Attendee): () => void
  /** Looks once for what would go wrong in that. */
  inspect?(): Promise<void>
  /** What it has found. */
  warnings?(): Warning[]
}

export interface Quota {
  bytes: number | undefined
  /** Set where the figure may not be the instance's. It has the fix. */
  doubt?: string
}

export interface Shutdown {
  /** From the signal to SIGKILL, if that is known. It can become known later. */
  readonly deadlineMs: number | undefined
  /** No setting changes the deadline, so JOBS_SHUTDOWN_TIMEOUT is capped. */
  readonly capsTimeout?: boolean
  /** The deadline that holds unless the user has changed it. Undefined where no SIGKILL may follow at all. */
  readonly defaultMs?: number
  /** The platform's own setting for it. */
  readonly setting?: string
  /** The signal has come. Looks at how much of the time is left. */
  onSignal?(): void
  /** That setting is a variable, which holds a number of seconds. */
  isReadByGuard?: boolean
}

export interface ExitCost {
  /** A sentence. */
  text: string
  /** After this many, the platform leaves an instance down. */
  restarts?: number
  /** The count begins again when a process has run for this long. */
  forgetsAfterMs?: number
  /** After this many exits in a row, each within `quickMs` of its boot, the next one waits. */
  tolerated: number
  quickMs: number
}

export interface Attendee {
  /** The age of the instance's oldest job. Undefined where this process is not the one to report it. */
  oldestJobMs(): number | undefined
  /** The warnings or the shutdown's deadline have changed. */
  onChange(): void
}

export interface Warning {
  /** The doctor's heading. */
  check: string
  detail: string
  /** Lines after the first are for the doctor alone. */
  fix: string
}

export interface Instance {
  name: string
  type: string
  /** Differs from one boot to the next, if the platform gives one. */
  bootId: string | undefined
  /** A `NAME=value` that each process of the instance has in its environment, and no process outside it. */
  marker: string | undefined
  /** As records in Redis hold it, for `platformOf`. */
  recorded: Recorded
}

export interface Recorded {
  onHeroku: boolean
  platform?: string
  /** As the platform names it. Our Redis keys go by HEROKU_APP_NAME alone. */
  app?: string
  alias?: Named['alias']
  isRenamed?: boolean
  isOneOff?: boolean
  /** Off Heroku: it restarts itself through the platform's API. */
  usesApi?: boolean
}

/** One boot of an instance, as far as the caller knows it. */
export interface Boot {
  dyno: string
  startedAt: number
  /** The API's id, which may differ from the one that the instance is told. */
  apiId?: string
}

export type Action = 'restart' | 'stop'

export interface PlatformApi {
  /** Why no call can be made, with the fix. */
  readonly problem: string | undefined
  /** Loads what a call needs, so that it can go out at once. */
  warmUp(): Promise<unknown>
  /** An exit costs little here, so it follows a failed call at once, whatever the process's age. */
  readonly fallsBackToExit?: boolean
  /** Whether a call would be accepted now. It rejects as the call would, and changes nothing. */
  tryOut?(): Promise<void>
  /** One request. It goes by name, so it acts on whichever boot has the name by then. Rejects with an `ApiError`. */
  call(action: Action, name: string, timeoutMs: number): Promise<void>
  /** Undefined if the platform does not say. `calledAt` is the time of a call that may have worked. */
  isReplaced(boot: Boot, timeoutMs: number, calledAt?: number): Promise<boolean | undefined>
  /** Whether SIGTERM may come minutes after an accepted call. In doubt, it may. */
  mayLinger(type: string): Promise<boolean>
}

/** The words of our messages that depend on the platform. */
export interface Advice {
  /** As in "Heroku accepted the restart". */
  name: string
  /** What its users call an instance. */
  noun: string
  /** For the boot line. */
  howItRestarts: string
  /** A sentence that says how to set a variable, given as `NAME=value`, or to remove one. */
  set(assignment: string): string
  unset(name: string): string
  /** A sentence that says how to give an instance a memory quota that we can read. */
  setQuota: string
  /** Sentences: how to keep Redis from evicting keys, and what follows `jobs:stop`. */
  noEviction: string
  afterStop: string
  /** Why an instance that serves requests may wait long for its SIGTERM. */
  lateSigterm: string
  /** Finishes "Workers need …", for workers that have not reported in. */
  toReportIn: string
  /** A command that shows an instance's log. */
  logs(name: string): string
}

/** Two records are of one platform. */
export function isSamePlatform(one: Recorded, other: Recorded): boolean {
  return one.onHeroku === other.onHeroku
}

/** It restarts itself by a call, and not by an exit. */
export function restartsThroughApi({ onHeroku, usesApi }: Recorded): boolean {
  return onHeroku || usesApi === true
}

export class ApiError extends Error {
  constructor(
    message: string,
    /** Undefined when no reply came. */
    readonly status: number | undefined,
    /** The platform may have carried out the request all the same. */
    readonly mayHaveActed: boolean,
  ) {
    super(message)
  }

  get isTemporary(): boolean {
    return this.status === undefined || this.status === 429 || this.status >= 500
  }
}

/** The API works, and does not allow the restart yet. */
export class NotAllowedYet extends Error {}

// Our messages are written in Heroku's words. Elsewhere a dyno has another name, and commands are the binary's.

/** Users' text is in double quotes, and is left alone. So are names and flags, such as `dyno.1` and `--dyno-name`. */
const WORDS = /"[^"]*"|(?<![^\s(])(?:([Aa] )?([Dd])yno(s?)(?![\w/-]|[.:]\w)|(?:heroku )?jobs:(?=[a-z]))/g

export function reword(message: string, { noun }: Pick<Advice, 'noun'>): string {
  if (noun === 'dyno') return message
  return message.replace(WORDS, (found, article = '', initial: string | undefined, plural) => {
    if (found.startsWith('"')) return found
    if (!initial) return 'heroku-jobs '
    const word = initial === 'D' ? noun.replace(/^./, (letter) => letter.toUpperCase()) : noun
    return `${/^[aeiou]/.test(noun) ? article.replace(' ', 'n ') : article}${word}${plural}`
  })
}
