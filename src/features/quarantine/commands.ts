// `jobs:quarantine`, `:add` and `:remove`

import { quarantineName } from '../../adapters/bullmq/quarantine.js'
import { clip, count, messageOf } from '../../base/text.js'
import { listProcesses } from '../../core/fleet/registry.js'
import { type Fleet, note } from '../../operator/fleet.js'
import { OpenQueues } from '../../operator/queues.js'
import { readSettings } from '../../settings/read.js'
import { workersOf } from '../queue-health/commands/read.js'
import { areRouted, changeQuarantine, readQuarantine } from './redis.js'

export const HOW_TO_ROUTE =
  "In the process that adds the jobs, pass its BullMQ Queue to heroku-jobs' quarantine(queue)."

export interface QuarantineQueue {
  queue: string
  /** The queue whose jobs it gets. */
  source: string
  /** A running process sends it jobs. Null where Redis cannot tell. */
  isRouted: boolean | null
  waiting: number
  workedBy: string[]
}

export interface Quarantine {
  names: string[]
  queues: QuarantineQueue[]
  /** Jobs that went back to their own queue. */
  movedBack: number
  warnings: string[]
}

export interface QuarantineChange {
  add?: string[]
  remove?: string[]
}

/** Applies the change, if any, and reports. Removing a name moves its jobs out of a queue that nobody works. */
export function quarantineReport(fleet: Fleet, { add = [], remove = [] }: QuarantineChange = {}): Promise<Quarantine> {
  const { store } = fleet
  const fromSettings = readSettings({}, fleet.variables).settings.quarantine
  return OpenQueues.with(fleet, async (queues) => {
    const before = remove.length > 0 ? await readQuarantine(store, fromSettings) : new Set()
    const warnings = [
      ...add.flatMap((name) =>
        name.includes('*') ? `"${name}" is not a pattern: only a job with exactly that name is routed.` : [],
      ),
      ...remove.flatMap((name) => (before.has(name) ? [] : `"${name}" was not on the list.`)),
    ]
    for (const [names, added] of [
      [remove, false],
      [add, true],
    ] as const) {
      if (names.length === 0) continue
      await changeQuarantine(store, names, added, fromSettings)
      await note(
        fleet,
        'order',
        undefined,
        `An operator ${added ? 'quarantined' : 'released from quarantine'}: ${names.join(', ')}.`,
      )
    }
    const [names, processes] = await Promise.all([readQuarantine(store, fromSettings), listProcesses(store)])
    const report: Quarantine = { names: [...names].sort(), queues: [], movedBack: 0, warnings }
    const sources = (await queues.registered()).filter(({ name }) => !name.endsWith(quarantineName('')))
    const routed = await areRouted(store, sources)

    for (const [index, address] of sources.entries()) {
      const queue = quarantineName(address.name)
      const workers = processes.filter(
        ({ guards, health }) => health !== 'disconnected' && guards.includes(`bullmq:${queue}`),
      )
      const sets = await queues
        .open({ ...address, name: queue })
        .catch((error) => void report.warnings.push(messageOf(error)))
      if (!sets) continue
      if (remove.length > 0 && workers.length === 0)
        report.movedBack += await sets.moveTo(await queues.open(address), (name) => !names.has(name))
      const waiting = await sets.unfinished()
      const isRouted = routed[index] === 'unknown' ? null : routed[index] === 'yes'
      const workedBy = [...new Set(workers.map(({ dyno }) => dyno))]
      report.queues.push({ queue, source: address.name, isRouted, waiting, workedBy })
      if (waiting > 0 && workers.length === 0) {
        report.warnings.push(
          `No worker takes jobs from "${queue}", which holds ${count(waiting, 'job')}. Start a worker for it, or move them back with jobs:quarantine:remove.`,
        )
      } else if (waiting > 0 && remove.length > 0)
        report.warnings.push(`"${queue}" still holds ${count(waiting, 'job')}. Keep its dyno up until they are done.`)
    }
    if (names.size === 0) return report

    const counted = report.queues.flatMap(({ queue, source }) => [queue, source])
    const workers = [...(await workersOf(fleet, { processes, sidekiqs: [] }, counted)).values()].flat()
    const hasRun = (name: string, { queue, source }: QuarantineQueue): boolean =>
      workers.some((one) => [queue, source].includes(one.name) && one.byName?.names.some((job) => job.name === name))
    report.warnings.unshift(...routingWarnings(report, hasRun))
    return report
  })
}

const quoted = (names: string[]): string => clip(names.map((name) => `"${name}"`).join(', '), 200)

/** A job name belongs to the queues that have run it recently. One that none has run may belong to any. */
function routingWarnings(
  { names, queues }: Quarantine,
  hasRun: (name: string, queue: QuarantineQueue) => boolean,
): string[] {
  const namesIn = (queue: QuarantineQueue): string[] =>
    names.filter((name) => queues.length === 1 || hasRun(name, queue))
  const unplaced = names.filter((name) => !queues.some((queue) => namesIn(queue).includes(name)))
  const routed = queues.filter(({ isRouted }) => isRouted !== false)
  const warnings = queues.flatMap((one) => {
    const { queue, source, isRouted, workedBy, waiting } = one
    const own = namesIn(one)
    if (isRouted === false && own.length > 0)
      return `Nothing routes jobs of "${source}" to quarantine yet, so ${quoted(own)} will go on running there. ${HOW_TO_ROUTE} Then start a guarded worker for "${queue}".`
    if (isRouted === false || own.length + unplaced.length === 0 || workedBy.length > 0 || waiting > 0) return []
    const condition = isRouted ? '' : ' if a process calls quarantine(queue), which this Redis cannot tell'
    return `No worker takes jobs from "${queue}", so jobs sent there will wait${condition}. Start a guarded worker for it.`
  })
  if (unplaced.length === 0 || (routed.length === queues.length && routed.length > 0)) return warnings
  const general =
    routed.length === 0
      ? `Nothing routes jobs to quarantine yet, so ${quoted(unplaced)} will go on running as before.`
      : `Only jobs of ${quoted(routed.map(({ source }) => source))} are routed, and no running worker has run ${quoted(unplaced)} recently. In any other queue they go on running.`
  return [...warnings, `${general} ${HOW_TO_ROUTE}`]
}
