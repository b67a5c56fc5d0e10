// The three sets of jobs share their commands' flags and output.
import { Args, Flags } from '@oclif/core'
import type { FailedJob } from '../../adapters/bullmq/sets.js'
import { clip, commandFor, count, MB, UsageError } from '../../base/text.js'
import { FleetCommand } from '../../cli/command.js'
import { confirm, json } from '../../cli/flags.js'
import { table, timeOf } from '../../cli/output.js'
import type { Fleet } from '../../operator/fleet.js'
import { LOST_LOCK_FIX } from '../recovery/interrupted.js'
import { changeJobs, type Filter, type JobSet, LISTED_BYTES, listJobs, type SetAsideJob } from './sets.js'

const SHOWN = 50
const WHOLE = Number.POSITIVE_INFINITY

/** Of each job's data, its message and its stack. */
function bytesInJson(jobs: number): number {
  return jobs > 1 ? Math.max(LISTED_BYTES, Math.floor((5 * MB) / jobs)) : WHOLE
}

const filters = {
  queue: Flags.string({ char: 'q', description: 'only this queue' }),
  name: Flags.string({ description: 'only jobs of this name' }),
}

export abstract class ListJobsCommand extends FleetCommand {
  static override strict = false
  static override args = { id: Args.string({ description: 'print this job whole; several may be given' }) }
  static override flags = {
    ...filters,
    limit: Flags.integer({
      min: 0,
      description: `most jobs to show; 0 for all (default: ${SHOWN}, and all with --json)`,
    }),
    backtrace: Flags.boolean({ description: "show each error's backtrace" }),
    json,
  }

  abstract readonly set: JobSet

  async run(): Promise<void> {
    const { argv, flags } = await this.parse(ListJobsCommand)
    const fleet = await this.fleet(flags)
    if (argv.length > 0) return this.#printWhole(fleet, { ...flags, ids: argv as string[] }, flags.json)
    const most = (flags.limit ?? (flags.json ? 0 : SHOWN)) || Number.POSITIVE_INFINITY
    const found = await listJobs(fleet, this.set, flags, most + 1, (jobs) =>
      flags.json ? bytesInJson(Math.min(jobs, most)) : LISTED_BYTES,
    )
    const jobs = found.slice(0, most)
    const shown = flags.backtrace ? jobs : jobs.map((job) => ({ ...job, backtrace: undefined }))
    this.print(flags.json, shown, () => {
      if (jobs.length === 0) return [`No jobs in the ${this.set} set.`]
      return this.set === 'interrupted'
        ? (jobs as SetAsideJob[]).flatMap((job) => setAsideLines(job, 500))
        : failedLines(jobs as FailedJob[], this.set, flags.backtrace)
    })
    const clipped = jobs.find(({ isClipped }) => isClipped)
    if (clipped) this.progress.say(`Large jobs are clipped. To see one whole, run ${commandFor(this.set, clipped)}`)
    if (found.length > most) this.progress.say(`These are the first ${most}. --limit 0 shows all.`)
  }

  async #printWhole(fleet: Fleet, filter: Filter, asJson: boolean | undefined): Promise<void> {
    const jobs = await listJobs(fleet, this.set, filter, WHOLE, () => WHOLE)
    const missing = filter.ids?.find((id) => !jobs.some((job) => job.id === id))
    if (missing !== undefined)
      throw new Error(`There is no job "${missing}" in the ${this.set} set. See jobs:${this.set}.`)
    this.print(asJson, jobs, () => jobs.flatMap((job) => ('runs' in job ? setAsideLines(job) : wholeLines(job))))
  }
}

function wholeLines({ queue, id, name, data, error, retries, lastFailedAt, backtrace }: FailedJob): string[] {
  return [
    `${name} (queue ${queue}, id ${id}), failed ${timeOf(lastFailedAt)} after ${count(retries, 'retry', 'retries')}`,
    `  Data: ${JSON.stringify(data)}`,
    ...`  ${error.class}: ${error.message}`.split('\n'),
    ...backtrace.map((frame) => `    ${frame}`),
  ]
}

function failedLines(jobs: FailedJob[], set: JobSet, withBacktrace: boolean): string[] {
  const lines = table(jobs, {
    Queue: (job) => job.queue,
    ID: (job) => job.id,
    Name: (job) => clip(job.name, 40),
    Retries: (job) => job.retries,
    'First failure': (job) => timeOf(job.firstFailedAt),
    'Last failure': (job) => timeOf(job.lastFailedAt),
    ...(set === 'retries' ? { 'Next try': (job: FailedJob) => timeOf(job.nextTryAt) } : {}),
    Error: ({ error }) => `${error.class}: ${clip(error.message, withBacktrace ? 2000 : 80)}`,
  })
  return withBacktrace
    ? lines.flatMap((line, index) => [line, ...(jobs[index - 1]?.backtrace ?? []).map((frame) => `    ${frame}`)])
    : lines
}

function setAsideLines({ queue, id, name, data, setAsideAt, runs, isClipped }: SetAsideJob, length = WHOLE): string[] {
  return [
    `${name} (queue ${queue}, id ${id}), ${setAsideAt ? `set aside ${timeOf(setAsideAt)}` : 'not set aside'}`,
    `  Data: ${clip(isClipped && typeof data === 'string' ? data : (JSON.stringify(data) ?? ''), length)}`,
    ...runs.map(
      (run, index) =>
        `  Run ${index + 1}: ${run.ended}${run.dyno ? ` on ${run.dyno}` : ''}${run.alone ? ', started alone' : ''} (${timeOf(run.at)})${run.error ? `: ${clip(run.error, length)}` : ''}`,
    ),
    ...(runs.some((run) => run.ended === 'lost lock') ? [`  Fix: ${LOST_LOCK_FIX}`] : []),
  ]
}

export abstract class ChangeJobsCommand extends FleetCommand {
  static override strict = false
  static override args = { id: Args.string({ description: "a job's id; several may be given" }) }
  static override flags = {
    ...filters,
    all: Flags.boolean({ description: 'every job that matches the filters' }),
    confirm,
    json,
  }

  abstract readonly set: JobSet
  abstract readonly act: 'retry' | 'delete'

  async run(): Promise<void> {
    const { argv, flags } = await this.parse(ChangeJobsCommand)
    if (argv.length > 0 === Boolean(flags.all)) throw new UsageError('Give either job ids or --all.')
    const ask = async (jobs: number): Promise<void> => {
      const isMany = jobs > 1 || (flags.all && jobs > 0)
      if (this.act === 'delete' && isMany)
        await this.confirm(flags.confirm, `This deletes ${count(jobs, 'job')} of the ${this.set} set, for good.`)
    }
    const ids = flags.all ? undefined : (argv as string[])
    const outcomes = await changeJobs(await this.fleet(flags), this.set, this.act, { ...flags, ids }, ask)
    const failures = outcomes.filter(({ outcome }) => outcome === 'failed')
    this.print(flags.json, outcomes, () => [
      `${this.act === 'retry' ? 'Retried' : 'Deleted'} ${count(outcomes.length - failures.length, 'job')}.`,
      ...failures.map(({ queue, id, detail }) => `Could not ${this.act} ${queue} ${id}: ${detail}`),
    ])
    if (failures.length > 0) this.fail()
  }
}
