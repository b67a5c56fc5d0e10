// What each signal does to a guarded process, and to its guarded threads.

import { isMainThread } from 'node:worker_threads'
import { isOnTerminal } from '../../machine/parents.js'
import { readStat } from '../../machine/processes.js'
import type { RunningJobs } from '../jobs/running-jobs.js'
import type { Workload } from '../jobs/workload.js'
import type { Config } from '../process/config.js'
import type { ProcessLog } from '../process/log.js'
import { logDump } from '../process/reports.js'
import type { ProcessState } from '../process/state.js'
import type { GuardedThreads, MainThread, SignalAct } from '../process/threads.js'
import type { Exit } from './exit.js'
import { type LastAct, overhearSigterm, passiveListeners } from './last-act.js'

/** npm and tsx pass a Ctrl-C on, though the terminal has sent it to us too. */
const ECHO_MS = 300

interface Needs {
  config: Config
  log: ProcessLog
  state: ProcessState
  threads(): GuardedThreads | undefined
  /** Set in a worker thread, which gets no signals. */
  mainThread: MainThread | undefined
  jobs: Pick<RunningJobs, 'list' | 'noteStopSignal' | 'noteDeveloperStop'>
  workload: Pick<Workload, 'unseen'>
  exit: Pick<Exit, 'onSignal' | 'onOverheard' | 'inHaste'>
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
    const { config, log, mainThread, exit } = this.needs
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
          stop: (signal) => this.#act(this.#isSecondPress(signal) ? 'hurry' : (signal as SignalAct)),
          quiet: () => this.#act('quiet'),
          resume: () => this.#act('resume'),
          dump: () => this.#act('dump'),
          reopenLog: log.writesFile ? () => this.#act('reopen log') : undefined,
        })
      : undefined
    stopListening?.()
    this.#overhearing?.stop()
    this.#overhearing =
      config.settings.signals || config.isTestRun ? undefined : overhearSigterm(() => exit.onOverheard())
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

  readonly #act = (act: SignalAct): void => {
    const { log, state, threads, jobs, exit } = this.needs
    if (act === 'quiet' || act === 'resume') state.change({ kind: act, by: 'signal' })
    else if (act === 'dump') logDump(this.needs)
    else if (act === 'reopen log') log.reopen()
    else if (act === 'hurry') {
      jobs.noteDeveloperStop()
      exit.inHaste('Ctrl-C was pressed again')
    } else {
      jobs.noteStopSignal()
      exit.onSignal(act)
    }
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

export interface SignalActs {
  stop(signal: NodeJS.Signals): void
  quiet(signal: NodeJS.Signals): void
  resume(signal: NodeJS.Signals): void
  dump(signal: NodeJS.Signals): void
  /** Without it SIGUSR2 is left alone: nodemon uses it. */
  reopenLog?(signal: NodeJS.Signals): void
}

/** Returns how to stop listening. Heroku may send SIGTERM twice, so no act may mind being repeated. */
export function listenForSignals(acts: SignalActs): () => void {
  const listeners = Object.entries({
    SIGTERM: acts.stop,
    SIGINT: acts.stop,
    // On a terminal this is Ctrl-Z, and must still suspend.
    SIGTSTP: isOnTerminal() ? undefined : acts.quiet,
    SIGUSR1: acts.quiet,
    SIGCONT: acts.resume,
    SIGTTIN: acts.dump,
    SIGUSR2: acts.reopenLog,
  }).filter(([, act]) => act) as [NodeJS.Signals, (signal: NodeJS.Signals) => void][]
  // First, so that we see the app's own listeners before one removes itself.
  for (const [signal, act] of listeners) process.prependListener(signal, act)
  return () => {
    for (const [signal, act] of listeners) process.off(signal, act)
  }
}
