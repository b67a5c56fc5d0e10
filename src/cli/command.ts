import { createInterface } from 'node:readline/promises'
import { Command, Errors, Flags } from '@oclif/core'
import { messageOf, plain, UsageError } from '../base/text.js'
import { stayAlive } from '../base/time.js'
import { type Advice, reword } from '../core/platform.js'
import type { DynoOutcome } from '../operator/dynos/outcome.js'
import { adviceFor, type Fleet, herokuOf } from '../operator/fleet.js'
import type { HerokuApp } from '../platforms/heroku/app.js'
import { findTarget, openFleet, platformOfTarget, type Target } from './connect.js'
import { ProgressLine, table } from './output.js'

const INTERRUPTS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const

/** Exit codes, output and Ctrl-C, the same for every command. */
export abstract class BaseCommand extends Command {
  /** Set once the platform is known. */
  protected advice: Advice | undefined
  protected readonly inLocalWords = (message: string): string => (this.advice ? reword(message, this.advice) : message)
  protected readonly progress = new ProgressLine(this.inLocalWords)
  protected readonly cleanUps: (() => unknown)[] = [stayAlive(), () => this.progress.end()]

  /** Aborts on Ctrl-C, so that the command can put things back. A second Ctrl-C ends it at once. */
  protected interruption(): AbortSignal {
    const interrupted = new AbortController()
    const onSignal = (signal: NodeJS.Signals): void => {
      if (interrupted.signal.aborted && signal === 'SIGINT') process.exit(1)
      interrupted.abort(new Error('Interrupted.'))
    }
    // The Heroku CLI's own listeners would exit before we are done.
    for (const signal of INTERRUPTS) process.removeAllListeners(signal).on(signal, onSignal)
    return interrupted.signal
  }

  /** A result: as JSON, or as lines of text. */
  protected print(asJson: boolean | undefined, value: unknown, lines: () => string[]): void {
    this.progress.erase()
    // JSON leaves some control characters as they are. Escaped, they mean the same.
    const shown = asJson ? JSON.stringify(value, null, 2).split('\n') : lines()
    if (shown.length > 0) process.stdout.write(`${shown.map(plain).join('\n')}\n`)
  }

  /** Exit 1, with all the output written. */
  protected fail(): void {
    process.exitCode = 1
  }

  protected override async catch(error: Error): Promise<void> {
    if (error instanceof Errors.CLIError || 'oclif' in error) throw error
    // oclif would wrap the line, in the middle of a command that the user is told to run.
    this.progress.say(`Error: ${messageOf(error)}`)
    // `this.exit` throws an error of its own, which the Heroku CLI would print too.
    process.exitCode = error instanceof UsageError ? 2 : 1
  }

  protected override async finally(): Promise<void> {
    for (const cleanUp of this.cleanUps.reverse()) await cleanUp()
  }
}

interface AppFlags {
  app?: string
  remote?: string
}

/** A command about one app's fleet. */
export abstract class FleetCommand extends BaseCommand {
  static override baseFlags = {
    app: Flags.string({ char: 'a', description: 'app to run command against' }),
    remote: Flags.string({ char: 'r', description: 'git remote of app to use' }),
  }

  #target: Target | undefined
  /** As another platform names it. */
  #app: string | undefined

  protected async target(flags: AppFlags): Promise<Target> {
    this.#target ??= await findTarget(flags, this.config)
    this.advice ??= platformOfTarget(this.#target).advice
    return this.#target
  }

  protected async fleet(flags: AppFlags): Promise<Fleet> {
    const fleet = await openFleet(await this.target(flags), (message) => this.progress.say(message), this.argv)
    this.advice = adviceFor(fleet)
    this.#app = fleet.app
    this.cleanUps.push(() => fleet.store.close())
    return fleet
  }

  /** For a command that works on Heroku only. */
  protected async heroku(flags: AppFlags): Promise<HerokuApp> {
    const target = await this.target(flags)
    return herokuOf({ ...target, platform: platformOfTarget(target) })
  }

  /** What an act that waits on dynos needs. */
  protected waiting(flags: { timeout: number; force?: boolean; 'dry-run'?: boolean }) {
    return {
      timeoutMs: flags.timeout,
      force: flags.force,
      dryRun: flags['dry-run'],
      signal: this.interruption(),
      progress: this.progress.update,
    }
  }

  protected printOutcomes(asJson: boolean | undefined, given: DynoOutcome[]): void {
    const outcomes = given.map((one) => ({ ...one, detail: one.detail && this.inLocalWords(one.detail) }))
    this.print(asJson, outcomes, () =>
      table(outcomes, {
        [this.inLocalWords('Dyno')]: (one) => one.dyno,
        Outcome: (one) => one.outcome,
        '': (one) => one.detail ?? '',
      }),
    )
    if (outcomes.some(({ ok }) => !ok)) this.fail()
  }

  /** As Heroku's own commands do: type the app's name, or pass it as --confirm. */
  protected async confirm(given: string | undefined, warning?: string): Promise<void> {
    const word = this.#target?.app ?? 'yes'
    if (given !== undefined && given === this.#app) return
    let answer = given
    if (answer === undefined) {
      if (warning) this.progress.say(warning)
      if (!process.stdin.isTTY) throw new Error(`Nothing was changed. To go ahead, run it again with --confirm ${word}`)
      const terminal = createInterface({ input: process.stdin, output: process.stderr })
      const closed = new Promise<string>((resolve) => terminal.once('close', () => resolve('')))
      answer = await Promise.race([terminal.question(`To go ahead, type ${word}: `).catch(() => ''), closed])
      terminal.close()
    }
    if (answer.trim() !== word) throw new Error(`The confirmation did not match ${word}. Nothing was changed.`)
  }
}
