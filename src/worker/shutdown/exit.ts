// How the process ends, once it has shut down. An app that listens for the signal may have work of its own to end, and
// gets the shutdown timeout for that. Any other exits at once.
import { after, stayAlive } from '../../base/time.js'
import type { ManagerLink } from '../../manager/channel/link.js'
import type { Config } from '../process/config.js'

const DELIVERY_MS = 20

interface Needs {
  config: Config
  manager: ManagerLink | undefined
  /** Shuts down. */
  close(): Promise<void>
  appListensFor(signal: NodeJS.Signals): boolean
}

export class Exit {
  #isUnderWay = false

  constructor(private readonly needs: Needs) {}

  get isUnderWay(): boolean {
    return this.#isUnderWay
  }

  /** The app has heard the signal too, so its time runs from now. */
  onSignal(signal: NodeJS.Signals): void {
    const deadline = performance.now() + this.needs.config.settings.shutdownMs
    this.#closeAndExit(0, signal, () => waitForApp(0, deadline - performance.now()))
  }

  /** `dyno` takes a manager and its other children along. */
  forRestart(scope: 'process' | 'dyno'): void {
    const { config, manager } = this.needs
    // Heroku starts a dyno again whatever its exit code.
    const code = config.me.onHeroku ? 0 : config.settings.exitCode
    if (manager && scope === 'dyno') void manager.call('exit', code)
    this.withNoSignal(manager ? 0 : code)
  }

  /** The app has heard nothing, so it gets its SIGTERM from us. */
  withNoSignal(code: number): void {
    const { shutdownMs } = this.needs.config.settings
    this.#closeAndExit(code, 'SIGTERM', () => {
      // The app's own exit must still ask for a restart.
      if (code !== 0) process.once('exit', () => Object.assign(process, { exitCode: code }))
      process.kill(process.pid, 'SIGTERM')
      waitForApp(code, shutdownMs)
    })
  }

  #closeAndExit(code: number, signal: NodeJS.Signals, leaveToApp: () => void): void {
    if (this.#isUnderWay) return
    this.#isUnderWay = true
    const appListens = this.needs.appListensFor(signal)
    void this.needs.close().then(() => (appListens ? leaveToApp() : process.exit(code)))
  }
}

/** The process ends when the app exits or has nothing left to do, and after `timeoutMs` at the latest. */
function waitForApp(code: number, timeoutMs: number): void {
  // A signal alone does not keep the process alive until it is delivered.
  after(DELIVERY_MS, stayAlive())
  after(timeoutMs, () => process.exit(code))
}
