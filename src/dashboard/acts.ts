// What the page can read and do. Each is one call to the code that the commands use.
import { count } from '../base/text.js'
import { UsageError } from '../base/usage.js'
import { recentEvents } from '../control/diagnosis/events.js'
import { holdersInWords, suspectColumns, trendInWords, verdictInWords } from '../control/diagnosis/findings.js'
import { freshHistories } from '../control/diagnosis/histories.js'
import { leakReportOf, watchForLeaks } from '../control/diagnosis/leaks.js'
import { memoryReportOf } from '../control/diagnosis/memory.js'
import type { Outcome } from '../control/dynos/outcome.js'
import { processRows } from '../control/dynos/ps.js'
import { quiet, resume } from '../control/dynos/quiet.js'
import { rollingRestart } from '../control/dynos/rolling-restart.js'
import { stop } from '../control/dynos/stop.js'
import { adviceFor, type Fleet } from '../control/fleet.js'
import { quarantine } from '../control/jobs/quarantine.js'
import { changeJobs, listJobs } from '../control/jobs/sets.js'

const SHOWN = 25
const TIMEOUT_MS = 300_000
const WATCH_MS = 60_000

export const READS = {
  fleet: async (fleet: Fleet) => ({
    app: fleet.store.address.app ?? fleet.app,
    noun: adviceFor(fleet).noun,
    processes: await processRows(fleet, []),
    events: (await recentEvents(fleet, [], SHOWN)).reverse(),
  }),
  async memory(fleet: Fleet) {
    const histories = await freshHistories(fleet, [])
    const [dynos, leaks] = await Promise.all([memoryReportOf(fleet, histories), leakReportOf(fleet, histories)])
    return {
      dynos: dynos.map((report) => ({ ...report, words: trendInWords(report.trend) })),
      leaks: {
        ...leaks,
        words: [verdictInWords(leaks), ...holdersInWords(leaks)].join(' '),
        rows: leaks.suspects.map((one) => ({
          name: one.name,
          cells: Object.fromEntries(Object.entries(suspectColumns(leaks)).map(([title, cell]) => [title, cell(one)])),
        })),
      },
    }
  },
  sets: async (fleet: Fleet) => ({
    retries: await listJobs(fleet, 'retries', {}, SHOWN),
    dead: await listJobs(fleet, 'dead', {}, SHOWN),
    interrupted: await listJobs(fleet, 'interrupted', {}, SHOWN),
    quarantine: await quarantine(fleet),
  }),
}

export type Reads = { [Name in keyof typeof READS]: Awaited<ReturnType<(typeof READS)[Name]>> }

export interface Act {
  act: 'quiet' | 'resume' | 'restart' | 'stop' | 'retry' | 'delete' | 'watch' | 'quarantine' | 'release'
  /** A dyno, a job's id or a job name. */
  subject?: string
  set?: 'retries' | 'dead' | 'interrupted'
  queue?: string
}

const inWords = (outcomes: Outcome[]): string =>
  outcomes.map(({ dyno, outcome, detail = '' }) => `${dyno}: ${outcome}. ${detail}`).join(' ')

/** Resolves with a sentence for the operator. */
export async function carryOut(fleet: Fleet, { act, subject, set, queue }: Act, signal: AbortSignal): Promise<string> {
  if (act === 'watch') return watchForLeaks(fleet, [], WATCH_MS, signal).then(() => 'The watch is over.')
  if (typeof subject !== 'string' || subject === '') throw new UsageError('The act has no subject.')
  const waiting = { timeoutMs: TIMEOUT_MS, signal }
  if (act === 'quiet') return inWords(await quiet(fleet, [subject], { ...waiting, wait: false }))
  if (act === 'resume') return inWords(await resume(fleet, [subject]))
  if (act === 'restart') return inWords(await rollingRestart(fleet, [subject], { ...waiting, batch: 1 }))
  if (act === 'stop') return `${inWords(await stop(fleet, [subject], waiting))} ${adviceFor(fleet).afterStop}`
  if (act === 'quarantine' || act === 'release') {
    const { names, warnings } = await quarantine(fleet, act === 'release' ? { remove: [subject] } : { add: [subject] })
    return [`${count(names.length, 'name')} in quarantine.`, ...warnings].join(' ')
  }
  if ((act !== 'retry' && act !== 'delete') || !set || !['retries', 'dead', 'interrupted'].includes(set))
    throw new UsageError('There is no such act.')
  const [changed] = await changeJobs(fleet, set, act, { queue, ids: [subject] })
  return `Job ${subject}: ${changed?.outcome}. ${changed?.detail ?? ''}`
}
