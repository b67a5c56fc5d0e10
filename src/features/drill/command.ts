// `jobs:drill`: one real restart, which the dyno carries out itself.
import { formatBytes, messageOf, UsageError } from '../../base/text.js'
import { ignore } from '../../base/time.js'
import { hasMetadata } from '../../operator/doctor/setup.js'
import type { Waiting } from '../../operator/dynos/drain.js'
import { noteOrder } from '../../operator/dynos/quiet.js'
import { Roster } from '../../operator/dynos/roster.js'
import { type Dyno, dynosOf, type Fleet, look, matching } from '../../operator/fleet.js'
import { checkFitForDrill, DrillFailure, type DrillStep, stepsOf } from './failures.js'
import { DrillRun } from './run.js'

export interface StepResult {
  step: DrillStep
  ok: boolean
  /** Since the step before it. */
  ms: number
}

/** Null is not known. */
export interface Learnt {
  quota: number | null
  metadata: boolean | null
  /** The id that the Platform API lists. */
  idChanged: boolean | null
  /** HEROKU_DYNO_ID. Null also where dynos have none. */
  dynoIdChanged: boolean | null
}

export interface DrillResult {
  dyno: string
  /** Set off Heroku. */
  platform?: string
  ok: boolean
  steps: StepResult[]
  learnt: Learnt
  replacement?: string
  /** `step` is null if the drill did not begin. `state` is what the dyno was last seen to be. */
  failure?: { step: DrillStep | null; cause: string; fix: string; state: string }
}

export interface DrillOptions extends Waiting {
  /** Throws to call it off. */
  confirm(dyno: string, isByExit: boolean): Promise<void>
  /** Called once the operator has confirmed. */
  interruption(): AbortSignal
  onStep(step: StepResult): void
}

export async function drill(fleet: Fleet, pattern: string, options: DrillOptions): Promise<DrillResult> {
  const asked = await find(fleet, pattern)
  const result: DrillResult = {
    dyno: asked.dyno.name,
    platform: asked.dyno.processes[0]?.platform,
    ok: false,
    steps: [],
    learnt: await learnFirst(fleet, asked.dyno),
  }
  try {
    await checkFitForDrill(fleet, asked.dyno)
    await options.confirm(result.dyno, stepsOf(asked.dyno).includes('exit'))
    // The answer may have taken a while.
    const { dyno, names } = await find(fleet, result.dyno)
    await checkFitForDrill(fleet, dyno)
    await noteOrder(fleet, 'drill', [dyno])
    const waiting = { ...options, signal: options.interruption() }
    await Roster.with(fleet, (roster) =>
      perform(new DrillRun(roster, dyno, names, waiting), stepsOf(dyno), result, options),
    )
    if (result.ok) await learnLast(fleet, dyno, result)
  } catch (error) {
    if (!(error instanceof DrillFailure)) throw error
    result.failure = { step: null, cause: error.message, fix: error.fix, state: 'untouched' }
  }
  return result
}

async function find(fleet: Fleet, pattern: string): Promise<{ dyno: Dyno; names: Set<string> }> {
  const all = dynosOf(await look(fleet))
  const [dyno, another] = matching(all, [pattern]) as [Dyno, ...Dyno[]]
  if (another)
    throw new UsageError(`A drill is for one dyno, and "${pattern}" matches more. Name one, such as ${dyno.name}.`)
  return { dyno, names: new Set(all.map(({ name }) => name)) }
}

async function perform(
  run: DrillRun,
  steps: readonly DrillStep[],
  result: DrillResult,
  { onStep }: DrillOptions,
): Promise<void> {
  const add = (step: StepResult): void => {
    result.steps.push(step)
    onStep(step)
  }
  await run.start()
  for (const awaited of steps) {
    const startedAt = performance.now()
    try {
      add({ step: awaited, ok: true, ms: await run.pass(awaited) })
    } catch (error) {
      const step = (error instanceof DrillFailure && error.step) || awaited
      add({ step, ok: false, ms: Math.round(performance.now() - startedAt) })
      const { message: cause, fix } =
        error instanceof DrillFailure
          ? error
          : { message: `${messageOf(error).replace(/\.$/, '')}.`, fix: 'Run the drill again.' }
      result.failure = { step, cause, fix, state: await run.callOff() }
      break
    }
  }
  await run.end()
  result.ok = !result.failure
  result.replacement = run.replacement
  if (run.hasDynoId) result.learnt.metadata = true
  if (run.hasDynoId && result.ok) result.learnt.dynoIdChanged = run.hasNewBoot
}

async function learnFirst({ heroku }: Fleet, { processes }: Dyno): Promise<Learnt> {
  const metadata = (heroku && (await hasMetadata(heroku).catch(ignore))) ?? null
  return { quota: processes[0]?.quotaBytes ?? null, metadata, idChanged: null, dynoIdChanged: null }
}

async function learnLast({ heroku }: Fleet, old: Dyno, { learnt, replacement = old.name }: DrillResult): Promise<void> {
  const now = await heroku?.dyno(replacement).catch(ignore)
  if (now && old.heroku) learnt.idChanged = now.id !== old.heroku.id
}

export function stepLine({ step, ok, ms }: StepResult): string {
  const time = ms < 1000 ? `${ms} ms` : `${(ms / 1000).toFixed(1)} s`
  return `${(ok ? 'ok' : 'FAILED').padEnd(7)} ${step.padEnd(12)} ${time.padStart(8)}`
}

const either = (fact: boolean | null, yes: string, no: string): string =>
  fact === null ? 'not known' : fact ? yes : no

/** What follows the steps. */
export function drillLines({ dyno, platform, steps, learnt, replacement, failure }: DrillResult): string[] {
  if (failure?.step === null) return [`No drill: ${failure.cause}`, `Fix: ${failure.fix}`]
  const variable =
    learnt.dynoIdChanged === null
      ? ''
      : ` (HEROKU_DYNO_ID ${either(learnt.dynoIdChanged, 'changed', 'stayed the same')})`
  const ofHeroku = [
    `Metadata: ${either(learnt.metadata, 'on', 'off')}`,
    `Dyno id:  ${either(learnt.idChanged, 'changed', 'stayed the same')}${variable}`,
  ]
  const how = steps.some(({ step }) => step === 'exit')
    ? 'by exiting'
    : platform
      ? 'through the API'
      : "with the app's token"
  const facts = [
    '',
    `Quota:    ${learnt.quota ? formatBytes(learnt.quota) : 'not known: set MEMORY_AVAILABLE'}`,
    ...(platform ? [] : ofHeroku),
    '',
  ]
  if (!failure)
    return [
      ...facts,
      `${dyno} restarted itself ${how}, and ${replacement === dyno ? 'its replacement' : replacement} has reported in.`,
    ]
  const state = failure.state === 'gone' ? `The old boot of ${dyno} has ended.` : `${dyno} is ${failure.state}.`
  return [...facts, `The drill failed at "${failure.step}": ${failure.cause}`, `Fix: ${failure.fix}`, state]
}
