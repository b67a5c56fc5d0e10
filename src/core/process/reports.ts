// What a process logs about itself: at boot, on SIGTTIN, and when there is something that the guard cannot do.

import type { Level } from '../../base/log.js'
import { count, formatBytes, formatDuration } from '../../base/text.js'
import { after, cancel, uptimeMs } from '../../base/time.js'
import type { Store } from '../../redis/store.js'
import type { Dump } from '../fleet/questions.js'
import type { RunningJobs } from '../jobs/running-jobs.js'
import { NO_WORKER, shownState } from '../jobs/unseen.js'
import type { Workload } from '../jobs/workload.js'
import { heapComesFirst } from '../memory/limits.js'
import type { MemoryMeter } from '../memory/meter.js'
import type { Config } from './config.js'
import type { ProcessLog } from './log.js'
import type { ProcessState } from './state.js'

interface BootFacts {
  config: Config
  log: ProcessLog
  workload: Pick<Workload, 'names' | 'queues'>
  meter: Pick<MemoryMeter, 'smallHeap'>
  manager: object | undefined
  store(): Store | undefined
}

export function logBoot({
  config,
  log,
  workload: { names, queues },
  meter: { smallHeap },
  manager,
  store,
}: BootFacts): void {
  const { me, limits, settings } = config
  const limit =
    limits.limitBytes === undefined
      ? 'no memory limit (MAX_RSS is off)'
      : `a limit of ${formatBytes(limits.limitBytes)}${limits.isShared ? ' for the dyno' : ''}`
  const redis = store() ? '' : ' No REDIS_URL, so no turns and no commands.'
  const wouldChange = new Set(queues.flatMap(({ locks }) => locks?.stallLimit?.dryRun ?? []))
  const mode = settings.dryRun ? [' This is a dry run.', ...wouldChange].join(' ') : ''
  const heap = smallHeap ? ` ${heapComesFirst(smallHeap.limitBytes)}` : ''
  const line = `Guarding ${names.join(', ') || 'this process (its memory only)'} on ${me.dyno} with ${limit}. ${howItRestarts(config, manager !== undefined)}${heap}${mode}${redis}`
  log.say('info', line, { event: 'boot', ...limits, problem: undefined })
}

function howItRestarts({ me, platform, restartsInPlace }: Config, isManaged: boolean): string {
  const oneOff = platform.looksOneOff(me.dyno)
  const asks = oneOff === 'perhaps' ? `, so it first asks ${platform.advice.name} whether it is one` : ''
  if (oneOff) return `A one-off dyno is never restarted${asks}.`
  if (restartsInPlace && !platform.api) return 'It restarts in place, with no exit.'
  if (restartsInPlace && platform.api?.problem) return `It can restart only in place: ${platform.api.problem}.`
  return isManaged ? 'It is recycled in place.' : platform.advice.howItRestarts
}

/** Commands refuse a process until it has said that its worker is there, so at first it looks often. */
const LOOK_MS = { forWorker: 100, later: 1000 }
/** An app may guard its process first, and its worker once it has connected. */
const WORKER_DUE = { afterGuardMs: 3000, afterBootMs: 10_000 }

/** Says once what the guard cannot do here. Some of it shows only after boot, so it keeps looking. */
export class LimitationLog {
  readonly #said = new Set<string>()
  readonly #workerDueAt = Math.min(uptimeMs() + WORKER_DUE.afterGuardMs, WORKER_DUE.afterBootMs)
  #timer: NodeJS.Timeout | undefined
  #hasWarned = false
  #news = ''

  /** `onChange` is called when what we cannot see or do has changed. */
  constructor(
    private readonly log: ProcessLog,
    private readonly workload: Pick<Workload, 'unseen' | 'gaps' | 'limits'>,
    private readonly onChange: () => void,
  ) {}

  look(): void {
    const { unseen, gaps, limits } = this.workload
    const awaitsWorker = unseen.includes(NO_WORKER) && uptimeMs() < this.#workerDueAt
    cancel(this.#timer)
    this.#timer = after(awaitsWorker ? LOOK_MS.forWorker : LOOK_MS.later, () => this.look())
    for (const why of awaitsWorker ? [] : unseen) {
      this.#say(
        'warn',
        'unseen',
        `The guard does not track some jobs of this process, so it cannot drain or go quiet. ${why}`,
      )
      this.#hasWarned = true
    }
    if (this.#hasWarned && unseen.length === 0)
      this.#say('info', 'seen', 'The guard now tracks all jobs of this process.')
    for (const missing of gaps) this.#say('warn', 'missing', missing)
    for (const limit of limits) this.#say('info', 'missing', limit)
    const news = [...unseen, ...gaps].join()
    if (news === this.#news) return
    this.#news = news
    this.onChange()
  }

  stop(): void {
    cancel(this.#timer)
  }

  #say(level: Level, event: string, message: string): void {
    if (this.#said.has(message)) return
    this.#said.add(message)
    this.log.say(level, message, { event })
  }
}

interface DumpNeeds {
  config: Config
  log: ProcessLog
  state: Pick<ProcessState, 'current'>
  jobs: Pick<RunningJobs, 'list'>
  workload: Pick<Workload, 'unseen'>
}

/** Between callbacks the app has no stack, so this tells what the process waits on. */
export function dumpOf(jobs: DumpNeeds['jobs']): Dump {
  const waitingOn: Record<string, number> = {}
  for (const resource of process.getActiveResourcesInfo()) waitingOn[resource] = (waitingOn[resource] ?? 0) + 1
  return { jobs: jobs.list(1000), stack: [], waitingOn }
}

export function logDump({ config, log, state, jobs: running, workload }: DumpNeeds): void {
  const { jobs, ...rest } = dumpOf(running)
  const { unseen } = workload
  const seen = `${count(jobs.length, 'running job')}${unseen.length > 0 ? ' that the guard tracks' : ''}`
  log.say('warn', `${config.me.dyno} is ${shownState(state.current, unseen)}, with ${seen}.`, {
    event: 'dump',
    ...rest,
  })
  for (const job of jobs)
    log.say('warn', `"${job.name}" has run for ${formatDuration(job.ageMs)}.`, { event: 'dump', job })
}
