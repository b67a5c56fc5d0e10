// What the page can do. Each is one call to the code that the commands use.
import { count } from '../base/text.js'
import { UsageError } from '../base/usage.js'
import { watchForLeaks } from '../control/diagnosis/leaks.js'
import type { Outcome } from '../control/dynos/outcome.js'
import { quiet, resume } from '../control/dynos/quiet.js'
import { rollingRestart } from '../control/dynos/rolling-restart.js'
import { stop } from '../control/dynos/stop.js'
import { adviceFor, type Fleet } from '../control/fleet.js'
import { quarantine } from '../control/jobs/quarantine.js'
import { changeJobs } from '../control/jobs/sets.js'

const TIMEOUT_MS = 300_000
const WATCH_MS = 60_000

export interface Act {
  act: 'quiet' | 'resume' | 'restart' | 'stop' | 'retry' | 'delete' | 'watch' | 'quarantine' | 'release'
  /** A dyno, a job's id or a job name. */
  subject?: string
  set?: 'retries' | 'dead' | 'interrupted'
  queue?: string
}

export interface ActResult {
  /** False if it failed, or did not have the effect that the operator wanted. */
  ok: boolean
  message: string
}

function resultOf(outcomes: Outcome[], afterwards = ''): ActResult {
  const ok = outcomes.every((one) => one.ok)
  const sentences = outcomes.map(({ dyno, outcome, detail = '' }) => `${dyno}: ${outcome}. ${detail}`.trim())
  return { ok, message: [...sentences, ok ? afterwards : ''].join(' ').trim() }
}

export async function carryOut(
  fleet: Fleet,
  { act, subject, set, queue }: Act,
  signal: AbortSignal,
): Promise<ActResult> {
  if (act === 'watch')
    return watchForLeaks(fleet, [], WATCH_MS, signal).then(() => ({ ok: true, message: 'The watch is over.' }))
  if (typeof subject !== 'string' || subject === '') throw new UsageError('The act has no subject.')
  const waiting = { timeoutMs: TIMEOUT_MS, signal }
  if (act === 'quiet') return resultOf(await quiet(fleet, [subject], { ...waiting, wait: false }))
  if (act === 'resume') return resultOf(await resume(fleet, [subject]))
  if (act === 'restart') return resultOf(await rollingRestart(fleet, [subject], { ...waiting, batch: 1 }))
  if (act === 'stop') return resultOf(await stop(fleet, [subject], waiting), adviceFor(fleet).afterStop)
  if (act === 'quarantine' || act === 'release') {
    const { names, warnings } = await quarantine(fleet, act === 'release' ? { remove: [subject] } : { add: [subject] })
    const message = [`${count(names.length, 'name is', 'names are')} on the quarantine list.`, ...warnings].join(' ')
    return { ok: act === 'release' || warnings.length === 0, message }
  }
  if ((act !== 'retry' && act !== 'delete') || !set || !['retries', 'dead', 'interrupted'].includes(set))
    throw new UsageError('There is no such act.')
  const [changed] = await changeJobs(fleet, set, act, { queue, ids: [subject] })
  const job = `Job ${subject} ("${changed?.name}") of the queue "${changed?.queue}"`
  return changed?.outcome === 'failed'
    ? { ok: false, message: `${job} is unchanged: ${changed.detail}` }
    : { ok: true, message: `${job} was ${changed?.outcome}.` }
}
