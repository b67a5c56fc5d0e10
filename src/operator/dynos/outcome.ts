import { type Dyno, type Fleet, hasGuard } from '../fleet.js'

export interface DynoOutcome {
  dyno: string
  outcome: string
  /** False makes the command exit 1. */
  ok: boolean
  detail?: string
}

export function done({ name }: Dyno, outcome: string, detail?: string): DynoOutcome {
  return { dyno: name, outcome, ok: true, detail }
}

export function failed({ name }: Dyno, outcome: string, detail?: string): DynoOutcome {
  return { dyno: name, outcome, ok: false, detail }
}

/** With the fix. */
export function unseenInWords({ processes }: Pick<Dyno, 'processes'>): string | undefined {
  return processes.find(({ unseen }) => unseen)?.unseen?.reasons.join(' ')
}

/** Why this dyno cannot be told to go quiet, if it has anything running. */
export function whyDeaf(dyno: Dyno): string | undefined {
  if (dyno.sidekiqs.some((sidekiq) => sidekiq.embedded)) return 'runs an embedded Sidekiq, which ignores remote signals'
  if (unseenInWords(dyno)) return 'has jobs that its guard does not track'
  const isDown = ['crashed', 'down', 'idle'].includes(dyno.heroku?.state ?? '')
  return hasGuard(dyno) || isDown ? undefined : 'has no guard'
}

const CANNOT_RESUME = 'runs Sidekiq, which cannot resume'

/** For a quiet that must end by itself. */
export function whyNotForAWhile(dyno: Dyno): string | undefined {
  return dyno.sidekiqs.length > 0 ? CANNOT_RESUME : whyDeaf(dyno)
}

/** If any dyno cannot drain, nothing is done to any: half an act is harder to reason about than none. */
export function refusal(
  dynos: Dyno[],
  force: boolean | undefined,
  forcing: string,
  whyNot = whyDeaf,
): DynoOutcome[] | undefined {
  if (force || !dynos.some(whyNot)) return undefined
  return dynos.map((dyno) => {
    if (!whyNot(dyno)) return failed(dyno, 'skipped')
    if (whyNot(dyno) === CANNOT_RESUME)
      return failed(
        dyno,
        'refused',
        `It ${CANNOT_RESUME}. Use a plain jobs:quiet for it, or pass --force to ${forcing}.`,
      )
    const fix = unseenInWords(dyno) ? `${unseenInWords(dyno)} Or` : 'Add guard(worker), or'
    return failed(dyno, 'no guard', `It ${whyDeaf(dyno)}, so it cannot drain. ${fix} pass --force to ${forcing}.`)
  })
}

export function sayLimits({ say }: Fleet, dynos: Dyno[]): void {
  if (dynos.some((dyno) => dyno.sidekiqs.length > 0))
    say('Sidekiq cannot resume: once quiet, it works again only after a restart.')
}
