// The one decision of how a run ends. Pure.

/** What the job's code did. */
export type Code =
  | 'returned'
  | 'threw'
  /** It threw what means "do not retry", or its library timed it out. */
  | 'refused a retry'
  /** It moved itself, and threw to tell its library so. */
  | 'postponed itself'
  /** Its sandbox died. */
  | 'crashed'
  /** At a checkpoint, whatever it then did with the error. */
  | 'stopped'
  | 'still runs'
  | 'never started'

/** What the guard has done to the run, or knows of it. */
export type GuardDid =
  | 'did nothing'
  /** The process was told to stop, so a failure may be the shutdown's doing. */
  | 'is stopping'
  /** It fired a signal that the code has asked for. */
  | 'aborted it'
  /** The shutdown went on without it, so the app may have closed what it uses. */
  | 'gave up on it'
  | 'timed it out'
  /** It may be running elsewhere. */
  | 'lost it'
  | 'is quiet'
  | 'cannot run it alone yet'
  | 'counted too many interruptions'

/** What the job's options, and its queue, allow. */
export type Rerun = 'may run again' | 'must not run twice' | 'cannot go back'

export type Ending =
  | 'complete'
  /** It uses an attempt. */
  | 'fail'
  /** It runs later, with no attempt used. */
  | 'postpone'
  /** To the head of its queue, with no attempt used. */
  | 'hand back'
  | 'set aside'
  /** It gets what it would after a kill. */
  | 'abandon'
  /** Nothing is recorded. */
  | 'drop'
  | 'none yet'

const ANY = undefined
type OneOf<Value> = Value[] | typeof ANY

/** The first row that fits decides. When a queue refuses a hand-back, the table is asked again with 'cannot go back'. */
// biome-ignore format: a table
const TABLE: [OneOf<Code>, OneOf<GuardDid>, OneOf<Rerun>, Ending][] = [
  // The code           The guard                                         A second run                              Ending
  [['returned'],        ['did nothing', 'is stopping'],                   ANY,                                      'complete'],
  [ANY,                 ['timed it out'],                                 ANY,                                      'fail'],
  [ANY,                 ['lost it'],                                      ANY,                                      'drop'],

  [['never started'],   ['counted too many interruptions'],               ANY,                                      'set aside'],
  [['never started'],   ['cannot run it alone yet'],                      ANY,                                      'postpone'],
  [['never started'],   ['is quiet'],                                     ANY,                                      'hand back'],

  [['postponed itself'], ANY,                                             ANY,                                      'postpone'],
  // A stop between two items repeats nothing.
  [['stopped'],         ANY,                                              ['may run again', 'must not run twice'],  'hand back'],
  [ANY,                 ['gave up on it'],                                ['may run again'],                        'hand back'],
  [ANY,                 ['gave up on it'],                                ANY,                                      'abandon'],
  [['still runs', 'never started'], ANY,                                  ANY,                                      'none yet'],

  // Code that returns after an abort may have left its work undone.
  [['returned'],        ['aborted it'],                                   ['may run again'],                        'hand back'],
  [['threw'],           ['is stopping', 'aborted it'],                    ['may run again'],                        'hand back'],
  [['crashed'],         ANY,                                              ['may run again'],                        'hand back'],
]

/** What no row fits has failed. */
export function endingOf(code: Code, guard: GuardDid, rerun: Rerun): Ending {
  for (const [codes, guards, reruns, ending] of TABLE)
    if (fits(codes, code) && fits(guards, guard) && fits(reruns, rerun)) return ending
  return 'fail'
}

function fits<Value>(values: OneOf<Value>, value: Value): boolean {
  return values === ANY || values.includes(value)
}

/** The library must record nothing for this run, and stop waiting for it. */
export const LET_GO = new Error('heroku-jobs has taken this job from its library')
