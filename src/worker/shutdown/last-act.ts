// A job whose code has not stopped must not run elsewhere while this process lives. So it goes back last of all.
import { syncBuiltinESMExports } from 'node:module'
import { after, cancel, ignore, stayAlive, tryWithin } from '../../base/time.js'
import { patch } from '../../intrusion/patch.js'
import { signalToSelf } from './app.js'

export class LastAct {
  #act: (() => Promise<void>) | undefined
  #done: Promise<void> | undefined
  #timer: NodeJS.Timeout | undefined
  #forcedAt = Number.POSITIVE_INFINITY
  #undo: (() => unknown)[] = []
  readonly #afterwards: (() => unknown)[] = []
  #onForced: () => void = ignore
  /** Jobs are going back while their code runs, so the exit must wait for nothing more of the app's. */
  readonly forced = new Promise<void>((resolve) => {
    this.#onForced = resolve
  })

  /** It is planned, and has not ended. */
  get isDue(): boolean {
    return this.#act !== undefined
  }

  /** Until it is forced. */
  get leftMs(): number {
    return this.isDue ? this.#forcedAt - performance.now() : Number.POSITIVE_INFINITY
  }

  /** From now on, whatever would end the process waits for `act`. Those calls return meanwhile. It replaces an earlier one. */
  plan(withinMs: number, act: () => Promise<void>): void {
    if (this.#done) return
    if (!this.isDue) this.#intercept()
    cancel(this.#timer)
    this.#timer = Number.isFinite(withinMs) ? after(withinMs, this.force) : undefined
    this.#forcedAt = performance.now() + withinMs
    this.#act = act
  }

  callOff(act: () => Promise<void>): void {
    if (this.#act === act && !this.#done) this.#end()
  }

  #intercept(): void {
    const onCrash = (error: unknown): void => {
      if (process.listenerCount('uncaughtException') > 1) return
      console.error(error)
      process.exit(1)
    }
    process.on('uncaughtException', onCrash).once('beforeExit', this.run)
    this.#undo = [
      () => process.off('uncaughtException', onCrash).off('beforeExit', this.run),
      patch(
        process,
        'exit',
        (exit) =>
          (...all) =>
            void this.run().then(() => exit.apply(process, all)),
      ),
      patch(process, 'kill', (kill) => (pid, signal) => {
        const name = signalToSelf(pid, signal)
        if (!name || process.listenerCount(name) > 0) return kill.call(process, pid, signal)
        void this.run().then(() => kill.call(process, pid, signal))
        return true
      }),
    ]
    // For `import { exit } from 'node:process'`.
    syncBuiltinESMExports()
  }

  /** For what the act needs, and is otherwise closed now. */
  afterwards(cleanUp: () => unknown): unknown {
    return this.isDue ? void this.#afterwards.push(cleanUp) : cleanUp()
  }

  /** The process is about to be killed. */
  readonly force = (): void => {
    void this.run()
    this.#onForced()
  }

  /** It never rejects. */
  readonly run = async (): Promise<void> => {
    this.#done ??= this.#act?.()
      .catch(ignore)
      .finally(stayAlive())
      .then(() => this.#end())
    await this.#done
  }

  #end(): void {
    cancel(this.#timer)
    this.#act = undefined
    for (const undo of this.#undo) undo()
    syncBuiltinESMExports()
    for (const cleanUp of this.#afterwards.splice(0)) void tryWithin(0, cleanUp)
  }
}
