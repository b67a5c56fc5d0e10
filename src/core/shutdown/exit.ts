// How the process ends, once it has shut down. An app that listens for the signal may have work of its own to end, and
// gets what is left of the platform's time for that. Any other exits at once.
import { formatDuration } from '../../base/text.js'
import { after, ignore, nextTurn, sleep, stayAlive, tryWithin } from '../../base/time.js'
import type { ManagerLink } from '../managed/link.js'
import type { Config } from '../process/config.js'
import type { ProcessLog } from '../process/log.js'
import type { MainThread } from '../process/threads.js'
import { getReadyToRestart, letSignalsEndIt, restartInPlace } from './in-place.js'
import { aroundExitEvent, type LastAct, onSignalToSelf } from './last-act.js'
import type { ShutdownTime, StopReason } from './time.js'

const DELIVERY_MS = 20
/** An app that takes longer than this to end the process is named in the log. */
const SLOW_APP_MS = 3000
/** Nothing replaces a process that exits for a restart until it has ended, so its queues are not left open for long. */
const LEFT_OPEN_MS = 5000
/**
 * With no deadline, an app's handler gets this long once the jobs have ended. It may never end the process, and the
 * signal may be one that no SIGKILL follows.
 */
const OPEN_ENDED_MS = { onPlatform: 600_000, elsewhere: 29_000 }

/** `tsx watch` kills the process after 5 s. */
const SAVE_MS = 4000
/** In haste the last act begins by then, even if Redis or the app's hook does not answer. */
const HASTE_MS = 3000

type Haste = 'Ctrl-C was pressed again' | "The cluster's primary process has ended"

interface Needs {
  config: Config
  log: Pick<ProcessLog, 'say' | 'onError'>
  manager: ManagerLink | undefined
  /** Set in a worker thread, whose `process.exit` would end only itself. */
  mainThread: MainThread | undefined
  lastAct: Pick<LastAct, 'isDue' | 'leftMs' | 'forced' | 'run'>
  /** Shuts down. */
  close(): Promise<void>
  /** Closes what that has left open for the app. */
  closeTheRest(): void
  appListensFor(signal: NodeJS.Signals): boolean
}

export class Exit {
  #isUnderWay = false
  #haste: Haste | undefined
  #signal: NodeJS.Signals | undefined
  #app: 'has no part' | 'has not heard' | 'is shutting down' | 'has finished' = 'has no part'
  #appStartedAt = 0
  #isOwn = false
  #overheard: { at: number; hasDeadline: boolean } | undefined
  /** Until anyone asks for a real stop. */
  #isInPlace = false
  /** Those that this process has sent itself, and that have yet to arrive. */
  #ownSignals = 0

  constructor(private readonly needs: Needs) {}

  get isUnderWay(): boolean {
    return this.#isUnderWay
  }

  /** Why running jobs get no more time, if they do not. */
  get haste(): Haste | undefined {
    return this.#haste
  }

  /** The one that began the shutdown, if any. */
  get signal(): NodeJS.Signals | undefined {
    return this.#signal
  }

  get waitsForApp(): boolean {
    return this.#app === 'has not heard' || this.#app === 'is shutting down'
  }

  /** The process ends soon, by our hand or the app's. */
  get isComing(): boolean {
    return this.#isUnderWay || this.#overheard !== undefined
  }

  /** When the platform's time began, where the app has heard of that before us. */
  get signalledAt(): number | undefined {
    return this.#overheard?.hasDeadline ? this.#overheard.at : undefined
  }

  /** We end the process as soon as it has shut down. */
  get isNext(): boolean {
    return this.#isUnderWay && !this.waitsForApp && !this.needs.mainThread
  }

  /** How long after the shutdown's start the app can be left to it. Where no platform has asked, no SIGKILL follows. */
  get appDeadlineMs(): number {
    return this.#isOwn ? Number.POSITIVE_INFINITY : this.time.exitMs
  }

  get reason(): StopReason {
    if (this.#isOwn) return 'own'
    return this.needs.mainThread?.stopReason ?? (this.waitsForApp ? 'signal that the app handles' : 'signal')
  }

  /** It can change during the shutdown. */
  get time(): ShutdownTime {
    return this.needs.config.shutdownTime(this.reason)
  }

  /** The signal is our own manager's, so no SIGKILL of the platform follows it. */
  noteNoPlatformAsked(): void {
    this.#isOwn = true
  }

  /** Our listener runs before the app's. */
  onSignal(signal: NodeJS.Signals): void {
    if (this.#ownSignals-- <= 0) this.#isInPlace = false
    if (!this.#isUnderWay) {
      this.#signal = signal
      this.needs.config.platform.shutdown.onSignal?.()
    }
    void this.#closeAndExit(0, signal)
    this.#startAppsTime()
  }

  /** With signals off, SIGTERM and the exit are the app's. We exit only if a SIGKILL would otherwise take a job along. */
  onOverheard(): void {
    const { config, lastAct } = this.needs
    const platformMs = config.platform.shutdown.deadlineMs ? this.appDeadlineMs : Number.POSITIVE_INFINITY
    this.#overheard = { at: performance.now(), hasDeadline: Number.isFinite(platformMs) }
    void Promise.race([sleep(config.isUnderFileWatcher ? SAVE_MS : platformMs), lastAct.forced]).then(() => {
      this.#overheard = undefined
      if (lastAct.isDue && !this.#isUnderWay) this.#exitWithoutApp('SIGTERM')
    })
  }

  /** `dyno` takes a manager and its other children along. */
  forRestart(scope: 'in place' | 'process' | 'dyno'): void {
    const { config, log, manager } = this.needs
    this.#isInPlace = scope === 'in place' && !this.#isUnderWay
    // Whoever ends the process.
    if (this.#isInPlace)
      aroundExitEvent(
        () => this.#isInPlace && letSignalsEndIt(),
        () => {
          try {
            if (this.#isInPlace) restartInPlace()
          } catch (error) {
            log.onError('restart in place, so it exits', error)
          }
        },
      )
    const code = config.platform.exitCode(config.settings)
    if (manager && scope === 'dyno') void manager.call('exit', code)
    this.withNoSignal(manager ? 0 : code)
  }

  /** The app has heard nothing, so it gets its SIGTERM from us. */
  withNoSignal(code: number): void {
    const { mainThread, close } = this.needs
    this.#isOwn ||= !this.#isUnderWay
    if (!mainThread) return void this.#closeAndExit(code, 'SIGTERM')
    // A thread that ended alone would leave a process that takes no jobs.
    const isHeard = mainThread.askToExit(code)
    this.#isUnderWay = true
    void close().then(() => this.#endThread(() => isHeard || process.kill(process.pid, 'SIGTERM')))
  }

  /** Waits neither for jobs nor for the app's own handler. */
  inHaste(why: Haste): void {
    const { mainThread, close } = this.needs
    this.#isUnderWay = true
    this.#isInPlace = false
    this.#haste = why
    void tryWithin(HASTE_MS, close).then(() => (mainThread ? this.#endThread() : process.exit(0)))
  }

  /** Only its exit ends the code of the jobs that it hands back. The main thread then ends the process. */
  async #endThread(beforehand: () => unknown = ignore): Promise<void> {
    const { lastAct } = this.needs
    const hasJobs = lastAct.isDue
    await lastAct.run()
    beforehand()
    if (hasJobs) process.exit()
  }

  #startAppsTime(): void {
    if (this.#app !== 'has not heard') return
    this.#app = 'is shutting down'
    this.#appStartedAt = performance.now()
  }

  async #closeAndExit(code: number, signal: NodeJS.Signals): Promise<void> {
    if (this.#isUnderWay) return
    this.#isUnderWay = true
    const { appListensFor, closeTheRest, mainThread } = this.needs
    // The other listeners go first. tsx kills a process whose listener has not answered it within 30 ms.
    const close = (): Promise<void> => Promise.resolve().then(this.needs.close)
    if (mainThread) return close().then(() => this.#endThread())
    const exit = (): void => {
      const { lastAct } = this.needs
      if (!this.#isInPlace || lastAct.isDue) process.exit(code)
      else
        void getReadyToRestart()
          .finally(stayAlive())
          .finally(() => process.exit(code))
    }
    if (!appListensFor(signal)) return close().then(exit)

    this.#app = 'has not heard'
    const signalApp = onSignalToSelf((sent) => {
      this.#ownSignals++
      if (appListensFor(sent)) return
      this.#app = 'has finished'
      void close().then(nextTurn).then(exit)
    })
    await close()
    // The app's own exit must still ask for a restart.
    if (code !== 0) process.once('exit', () => Object.assign(process, { exitCode: code }))
    if (this.#app === 'has not heard') {
      this.#startAppsTime()
      this.#ownSignals++
      signalApp(signal)
      after(LEFT_OPEN_MS, closeTheRest)
    }
    // A signal alone does not keep the process alive until it is delivered.
    after(DELIVERY_MS, stayAlive())
    this.#waitForApp(signal, code)
  }

  /** The process ends earlier if the app exits or has nothing left to do. */
  #waitForApp(signal: NodeJS.Signals, code: number): void {
    const { config, lastAct } = this.needs
    const { deadlineMs = 0, defaultMs, capsTimeout } = config.platform.shutdown
    // Only Heroku reports its SIGKILL as an error. Elsewhere the app gets all the time that it would have with no guard,
    // unless jobs must go back first.
    const platformMs = capsTimeout || this.#isOwn || lastAct.isDue ? 0 : deadlineMs
    const leftMs = this.#appStartedAt + Math.max(this.time.exitMs, platformMs) - performance.now()
    const waitMs = Number.isFinite(leftMs)
      ? leftMs
      : OPEN_ENDED_MS[defaultMs === undefined ? 'elsewhere' : 'onPlatform']
    const handler = `the app's own ${signal} handler`
    after(SLOW_APP_MS, () => {
      const waits = `waits up to ${formatDuration(Math.min(waitMs - SLOW_APP_MS, lastAct.leftMs))} for ${handler} to end the process`
      this.#say(
        lastAct.isDue
          ? `${waits}. Jobs that still run go back to their queues then.`
          : `has no job left, and ${waits}.`,
      )
    })
    void Promise.race([sleep(waitMs), lastAct.forced]).then(() => this.#exitWithoutApp(signal, code))
  }

  #exitWithoutApp(signal: NodeJS.Signals, code = process.exitCode): void {
    this.#say(`exits, though the app's own ${signal} handler has not ended the process.`)
    process.exit(code)
  }

  #say(text: string): void {
    const { config, log } = this.needs
    log.say('warn', `${config.me.dyno} ${text}`, { event: 'app-shutdown' })
  }
}
