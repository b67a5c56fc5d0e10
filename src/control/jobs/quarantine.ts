// `jobs:quarantine`, `:add` and `:remove`
import { count } from '../../base/text.js'
import { changeQuarantine, readQuarantine } from '../../fleet/quarantine.js'
import { listProcesses } from '../../fleet/registry.js'
import { quarantineName } from '../../queues/bullmq/quarantine.js'
import { readSettings } from '../../settings/read.js'
import { type Fleet, note } from '../fleet.js'
import { Queues } from './queues.js'

export interface Quarantine {
  names: string[]
  queues: { queue: string; waiting: number; workedBy: string[] }[]
  /** Jobs that went back to their own queue. */
  movedBack: number
  warnings: string[]
}

export interface Change {
  add?: string[]
  remove?: string[]
}

/** Applies the change, if any, and reports. Removing a name moves its jobs out of a queue that nobody works. */
export function quarantine(fleet: Fleet, { add = [], remove = [] }: Change = {}): Promise<Quarantine> {
  const { store } = fleet
  const fromSettings = readSettings({}, fleet.variables).settings.quarantine
  return Queues.with(fleet, async (queues) => {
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
    const report: Quarantine = { names: [...names].sort(), queues: [], movedBack: 0, warnings: [] }

    for (const address of await queues.registered()) {
      if (address.name.endsWith(quarantineName(''))) continue
      const queue = quarantineName(address.name)
      const workers = processes.filter(
        ({ guards, health }) => health !== 'disconnected' && guards.includes(`bullmq:${queue}`),
      )
      const sets = await queues.open({ ...address, name: queue })
      if (remove.length > 0 && workers.length === 0)
        report.movedBack += await sets.moveTo(await queues.open(address), (name) => !names.has(name))
      const waiting = await sets.unfinished()
      report.queues.push({ queue, waiting, workedBy: [...new Set(workers.map(({ dyno }) => dyno))] })
      if (waiting > 0 && workers.length === 0) {
        report.warnings.push(
          `Nobody works "${queue}", which holds ${count(waiting, 'job')}. Start a worker for it, or move them back with jobs:quarantine:remove.`,
        )
      } else if (waiting > 0 && remove.length > 0)
        report.warnings.push(`"${queue}" still holds ${count(waiting, 'job')}. Keep its dyno up until they are done.`)
    }
    if (
      names.size > 0 &&
      report.warnings.length === 0 &&
      report.queues.every(({ workedBy }) => workedBy.length === 0)
    ) {
      report.warnings.push(
        `Nobody works a quarantine queue, so these jobs will wait. Start a guarded worker for "${report.queues[0]?.queue ?? quarantineName('QUEUE')}".`,
      )
    }
    return report
  })
}
