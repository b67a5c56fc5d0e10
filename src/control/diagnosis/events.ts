import { typeOf } from '../../base/dyno-name.js'
import { type FleetEvent, readEvents } from '../../fleet/events.js'
import type { Fleet } from '../fleet.js'
import { anyOf } from '../patterns.js'

/** The newest `most`, oldest first. */
export async function recentEvents({ store }: Fleet, patterns: string[], most: number): Promise<FleetEvent[]> {
  const matches = anyOf(patterns)
  const isWanted = ({ dyno = '' }: FleetEvent): boolean => matches({ name: dyno, type: typeOf(dyno) })
  return (await readEvents(store)).filter(isWanted).slice(0, most).reverse()
}
