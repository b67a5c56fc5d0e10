// Compares what two twins did with one story. Pure.

const labelsOf = ({ steps }, what, how) =>
  steps.filter((step) => step.what === what && (!how || how.includes(step.how))).map(({ label }) => label)
/** Of the first run, or else of its process. */
const firstEndOf = ({ steps }) => steps.find(({ what }) => what === 'ended' || what === 'exited')
const countOf = (all, one) => all.filter((other) => other === one).length
const endOf = (jobs) => jobs.map(({ label, state, attempts }) => `${label}: ${state}, ${attempts}`).sort()
const statesOf = (jobs) => jobs.map(({ label, state }) => `${label}: ${state}`).sort()
const differ = (ours, theirs) => JSON.stringify(ours) !== JSON.stringify(theirs)
const jobsOf = (story) => ['before', 'meanwhile', 'between', 'afterwards'].flatMap((time) => story[time] ?? [])

/** Each way in which the guarded twin broke a promise. */
export function complaints(story, event, guarded, bare) {
  const checks = [cutShort, lost, ranTooOften, overlapped, outOfOrder, leftBehind, endedOtherwise, harmedApp]
  return checks.flatMap((check) => [...check({ story, event, guarded, bare })])
}

/** To Bee-Queue and Bull a callback or a rejection with no reason is a success, so a throw counts as an end too. */
function* cutShort({ guarded }) {
  const ended = labelsOf(guarded, 'ended', ['reached its end', 'threw'])
  for (const label of new Set(guarded.completed))
    if (countOf(guarded.completed, label) > countOf(ended, label)) yield `recorded "${label}" as completed, cut short`
}

/**
 * What is added between two processes may be the duplicate of a job that waits. That is the guard's doing only where the
 * first run ended alike in both twins, or was interrupted in both.
 */
function isAlikeBetween(story, guarded, bare) {
  const [ours, theirs] = [guarded, bare].map((twin) => firstEndOf(twin)?.how)
  if (theirs) return ours === theirs && ours !== 'threw'
  const mayStandAsFailure = story.runsOnce || JSON.stringify(story.before).includes('Unrecoverable')
  return ours === undefined || ours === 'cut short' || (ours === 'threw' && !mayStandAsFailure)
}

function* lost({ story, guarded, bare }) {
  const [done, meant] = [labelsOf(guarded, 'ended', ['reached its end']), labelsOf(bare, 'ended', ['reached its end'])]
  // A job that only the guard saved may rightly keep its id or its key from a later one.
  const isAlike = !differ(statesOf(guarded.earlier), statesOf(bare.earlier))
  for (const label of new Set(bare.completed)) {
    if (
      (label.startsWith('afterwards') && !isAlike) ||
      (label.startsWith('between') && !isAlikeBetween(story, guarded, bare))
    )
      continue
    const times = Math.min(story.times ?? 1, countOf(bare.completed, label), countOf(meant, label))
    if (Math.min(countOf(guarded.completed, label), countOf(done, label)) < times) yield `did not finish "${label}"`
  }
}

function* ranTooOften({ story, event, guarded, bare }) {
  // Bull itself starts a second series for a repeatable job that has stalled.
  if (story.times && event.isKill) return
  for (const label of new Set(guarded.completed))
    if (countOf(guarded.completed, label) > Math.max(story.times ?? 1, countOf(bare.completed, label)))
      yield `completed "${label}" again`
  const [first] = labelsOf(guarded, 'started')
  const wasInterrupted = firstEndOf(guarded)?.what === 'exited'
  const [ours, theirs] = [guarded, bare].map((twin) => countOf(labelsOf(twin, 'started'), first))
  if (story.runsOnce && wasInterrupted && !story.times && ours > theirs) yield `ran "${first}" again, which runs once`
}

/** A run that never ends lasts until its process has cleaned up, which is the last that the app does. */
function overlapsOf({ steps }, isSerial) {
  const found = []
  let running = []
  for (const step of steps) {
    const isOver = (run) => run.pid === step.pid && (step.what !== 'ended' || run.id === step.id)
    if (['ended', 'cleaned up', 'exited'].includes(step.what)) running = running.filter((run) => !isOver(run))
    if (step.what !== 'started') continue
    for (const run of running)
      if (run.id === step.id || isSerial) found.push(`started "${step.label}" while "${run.label}" still ran`)
    running.push(step)
  }
  return found
}

function* overlapped({ story, event, guarded }) {
  if (event.forgetsJobs) return
  const isExclusive = story.isShared || story.before[0].options.queueName !== undefined
  yield* overlapsOf(guarded, isExclusive)
}

function* outOfOrder({ story, event, guarded, bare }) {
  const started = labelsOf(guarded, 'started')
  for (const parent of started.filter((label) => label.endsWith("'s parent")))
    if (started.indexOf(parent) < started.lastIndexOf(parent.replace("'s parent", '')))
      yield `ran "${parent}" too early`

  // With these, the order depends on how long things take.
  const isTimed = /"(delay\w*|startAfter|runAt|limiter|moves|throws|repeat|isChild)"/.test(JSON.stringify(story))
  if (isTimed || !story.isSerial || event.isBeside) return
  const theirs = labelsOf(bare, 'started')
  // The bare twin's interrupted job comes back whenever its lock has run out.
  const isCompared = (label) =>
    (event.isSmooth || label !== started[0]) && started.includes(label) && theirs.includes(label)
  if (differ(started.filter(isCompared), theirs.filter(isCompared))) yield `ran in the order ${started.join(', ')}`
}

function* leftBehind({ guarded, bare }) {
  for (const key of guarded.strays) if (!bare.strays.includes(key)) yield `left the key ${key}`
  const isOpen = ({ state }) => state === 'active' || state === 'due'
  if (guarded.jobs.some(isOpen) && !bare.jobs.some(isOpen))
    yield `never ended: ${statesOf(guarded.jobs.filter(isOpen))}`
  // A job whose code breaks its library is left to its lock in either twin.
  if (guarded.wasStuck && !bare.wasStuck) yield 'left a job to its lock'
}

function* endedOtherwise({ story, event, guarded, bare }) {
  // How often a scheduler's jobs are kept, and which job a limit on the kept ones removes, goes by the clock.
  const isByClock =
    story.times ||
    jobsOf(story).some(({ options }) => isLimit(options.removeOnComplete) || isLimit(options.removeOnFail))
  if (!event.isSmooth) return
  const summaryOf = (twin) => [
    labelsOf(twin, 'started').sort(),
    twin.completed.toSorted(),
    isByClock || endOf(twin.jobs),
  ]
  if (differ(summaryOf(guarded), summaryOf(bare)))
    yield `ended as ${JSON.stringify(summaryOf(guarded))}, and not as ${JSON.stringify(summaryOf(bare))}`
}

const isLimit = (removal) => removal === 1 || removal?.count === 1

function* harmedApp({ event, guarded }) {
  if (!guarded.hasCleanedUp && !event.isKill) yield "did not finish the app's own shutdown"
  for (const { what, stack } of guarded.steps)
    if (what === 'crashed' && /dist\/src/.test(stack.split('\n')[1])) yield `crashed: ${stack}`
}
