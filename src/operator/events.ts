import { typeOf } from '../base/dyno-name.js'
import { type FleetEvent, readEvents } from '../core/fleet/events.js'
import { listProcesses } from '../core/fleet/registry.js'
import { anyOf, type Fleet } from './fleet.js'

/** The newest `most`, oldest first. */
export async function recentEvents({ store }: Fleet, patterns: string[], most: number): Promise<FleetEvent[]> {
  const matches = anyOf(patterns)
  // An operator's order does not have the type, which the dyno's own events have where its name does not show it.
  const events = await readEvents(store)
  const known = [...(await listProcesses(store)), ...events.map(({ dyno, processType: type }) => ({ dyno, type }))]
  const types = new Map(known.flatMap(({ dyno, type }) => (typeof type === 'string' ? [[dyno, type] as const] : [])))
  const isWanted = ({ dyno = '' }: FleetEvent): boolean =>
    matches({ name: dyno, type: types.get(dyno) ?? '', alias: { name: dyno, type: typeOf(dyno) } })
  return events.filter(isWanted).slice(0, most).reverse()
}
