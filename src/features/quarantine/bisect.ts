// `jobs:quarantine:bisect`: a halving search for a leak that the heap cannot show.
import { UsageError } from '../../base/text.js'
import type { Fleet } from '../../operator/fleet.js'
import { seenJobNames } from '../leaks/commands/leaks.js'
import { quarantineReport } from './commands.js'
import { type Bisect, readBisect, writeBisect } from './redis.js'

/** `quarantine` and `main` say where memory still grows. */
export type BisectStep = 'start' | 'quarantine' | 'main' | 'reset' | 'status'

export interface BisectReport extends Partial<Bisect> {
  culprit?: string
  roundsLeft?: number
  warnings: string[]
}

export async function bisect(fleet: Fleet, step: BisectStep, names: string[]): Promise<BisectReport> {
  const before = await readBisect(fleet.store)
  if (step === 'start' && before)
    throw new UsageError('A search is under way. Go on with it, or end it with: jobs:quarantine:bisect reset')
  if (!before && (step === 'quarantine' || step === 'main'))
    throw new UsageError('No search is under way. Begin with: jobs:quarantine:bisect start')
  if (step === 'status') return reportOf(before, (await quarantineReport(fleet)).warnings)

  const tested = before?.testing ?? []
  let candidates =
    step === 'reset'
      ? []
      : (before?.candidates ?? []).filter((name) => tested.includes(name) === (step === 'quarantine'))
  if (step === 'start') {
    const listed = (await quarantineReport(fleet)).names
    if (listed.length > 0)
      throw new UsageError(
        `The search needs the quarantine to itself, and it holds ${listed.join(', ')}. Remove them first.`,
      )
    candidates = names.length > 0 ? [...new Set(names)] : await seenJobNames(fleet)
    if (candidates.length < 2)
      throw new Error('The history knows fewer than two job names. Give them: jobs:quarantine:bisect start NAME NAME…')
  }

  // Every other name, so that both halves get frequent and rare ones. The culprit is left in quarantine.
  const testing = candidates.filter((_, index) => index % 2 === 0)
  const next =
    candidates.length > 1 ? { candidates, testing, round: (before?.round ?? 0) + 1, since: Date.now() } : undefined
  const { warnings } = await quarantineReport(fleet, {
    add: testing,
    remove: tested.filter((name) => !testing.includes(name)),
  })
  await writeBisect(fleet.store, next)
  return { ...reportOf(next, warnings), culprit: next ? undefined : candidates[0] }
}

function reportOf(state: Bisect | undefined, warnings: string[]): BisectReport {
  return { ...state, roundsLeft: state && Math.ceil(Math.log2(state.candidates.length)), warnings }
}
