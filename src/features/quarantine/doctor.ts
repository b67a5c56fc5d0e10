// What `jobs:doctor` says of quarantine.
import { count, messageOf } from '../../base/text.js'
import { ignore } from '../../base/time.js'
import { type Check, ok, warning } from '../../operator/doctor/check.js'
import type { Fleet } from '../../operator/fleet.js'
import type { Settings } from '../../settings/table.js'
import { quarantineReport } from './commands.js'
import { readQuarantine } from './redis.js'

export async function quarantineChecks(fleet: Fleet, { quarantine: fromSettings }: Settings): Promise<Check[]> {
  if ((await readQuarantine(fleet.store, fromSettings)).size === 0) return []
  const { names, warnings } = await quarantineReport({ ...fleet, say: ignore }).catch((error) => ({
    names: [],
    warnings: [messageOf(error)],
  }))
  if (warnings.length > 0) return warnings.map((text) => warning('quarantine', text))
  return [ok('quarantine', `${count(names.length, 'job name is', 'job names are')} routed to a worker of their own.`)]
}
