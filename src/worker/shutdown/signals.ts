// What each signal does to a guarded process.
import { listenForSignals } from '../../platform/signals.js'
import type { Config } from '../process/config.js'
import type { ProcessLog } from '../process/log.js'
import type { ProcessState } from '../process/state.js'
import { passiveListeners } from './app.js'

interface Needs {
  config: Config
  log: ProcessLog
  state: ProcessState
  exit(signal: NodeJS.Signals): void
  dump(): void
}

export class Signals {
  #stopListening: (() => void) | undefined

  constructor(private readonly needs: Needs) {}

  /** As the settings now say, which may be not at all. */
  listen(): void {
    const { config, log, state, exit, dump } = this.needs
    const stopListening = this.#stopListening
    // The new listeners come first: with none at all, a signal would kill us.
    this.#stopListening = config.settings.signals
      ? listenForSignals({
          stop: exit,
          quiet: () => state.change({ kind: 'quiet', by: 'signal' }),
          resume: () => state.change({ kind: 'resume', by: 'signal' }),
          dump,
          reopenLog: log.writesFile ? () => log.reopen() : undefined,
        })
      : undefined
    stopListening?.()
  }

  appListensFor(signal: NodeJS.Signals): boolean {
    return process.listenerCount(signal) - passiveListeners() > (this.#stopListening ? 1 : 0)
  }

  stopListening(): void {
    this.#stopListening?.()
  }
}
