// What each signal does to a guarded process, and to its guarded threads.
import { isMainThread } from 'node:worker_threads'
import { readStat } from '../../memory/processes.js'
import { isOnTerminal, listenForSignals } from '../../platform/signals.js'
import type { Config } from '../process/config.js'
import type { ProcessLog } from '../process/log.js'
import type { ProcessState } from '../process/state.js'
import type { Act, GuardedThreads, MainThread } from '../process/threads.js'
import { overhearSigterm, passiveListeners } from './app.js'
import type { LastAct } from './last-act.js'

/** npm and tsx pass a Ctrl-C on, though the terminal has sent it to us too. */
const ECHO_MS = 300

interface Needs {
  config: Config
  log: ProcessLog
  state: ProcessState
  threads(): GuardedThreads | undefined
  /** Set in a worker thread, which gets no signals. */
  mainThread: MainThread | undefined
  exit(signal: NodeJS.Signals): void
  /** With signals off: the app has got SIGTERM. */
  onOverheard(): void
  /** Hands the running jobs back now, and exits. */
  hurry(): void
  dump(): void
}

/** Of a guard that has closed, and still has a job to hand back. */
let lingering: Signals | undefined

export class Signals {
  #stopListening: (() => void) | undefined
  #overhearing: ReturnType<typeof overhearSigterm> | undefined
  #pressedAt: number | undefined

  constructor(private readonly needs: Needs) {}

  /** As the settings now say, which may be not at all. */
  listen(): void {
    const { config, log, mainThread, onOverheard } = this.needs
    // This guard's exit waits for that one's last act too.
    if (lingering) lingering.#stop()
    if (mainThread)
      return config.settings.signals
        ? mainThread.join(config.shutdownTime('signal').jobsMs, this.#act)
        : mainThread.leave()
    const stopListening = this.#stopListening
    // The new listeners come first: with none at all, a signal would kill us.
    this.#stopListening = config.settings.signals
      ? listenForSignals({
          stop: (signal) => this.#act(this.#isSecondPress(signal) ? 'hurry' : (signal as Act)),
          quiet: () => this.#act('quiet'),
          resume: () => this.#act('resume'),
          dump: () => this.#act('dump'),
          reopenLog: log.writesFile ? () => this.#act('reopen log') : undefined,
        })
      : undefined
    stopListening?.()
    this.#overhearing?.stop()
    this.#overhearing = config.settings.signals || config.isTestRun ? undefined : overhearSigterm(onOverheard)
  }

  appListensFor(signal: NodeJS.Signals): boolean {
    const isOursThere = this.#stopListening || (signal === 'SIGTERM' && this.#overhearing?.isListening())
    return isMainThread && process.listenerCount(signal) - passiveListeners() > (isOursThere ? 1 : 0)
  }

  /** A signal must not end it before the last act. */
  stopListeningAfter(lastAct: Pick<LastAct, 'afterwards'>): void {
    lingering = this
    lastAct.afterwards(() => lingering === this && this.#stop())
  }

  #stop(): void {
    lingering = undefined
    this.needs.mainThread?.leave()
    this.#stopListening?.()
    this.#overhearing?.stop()
  }

  readonly #act = (act: Act): void => {
    const { log, state, threads, exit, hurry, dump } = this.needs
    if (act === 'quiet' || act === 'resume') state.change({ kind: act, by: 'signal' })
    else if (act === 'dump') dump()
    else if (act === 'reopen log') log.reopen()
    else if (act === 'hurry') hurry()
    else exit(act)
    threads()?.tell(act)
  }

  /** Elsewhere a second signal means nothing: Heroku may send one. */
  #isSecondPress(signal: NodeJS.Signals): boolean {
    if (signal !== 'SIGINT' || !isOnTerminal()) return false
    const isFirst = this.#pressedAt === undefined
    this.#pressedAt ??= performance.now()
    // The terminal signals one process group. If we lead it, our parent has had nothing to pass on.
    return !isFirst && (readStat(process.pid)?.group === process.pid || performance.now() - this.#pressedAt > ECHO_MS)
  }
}
