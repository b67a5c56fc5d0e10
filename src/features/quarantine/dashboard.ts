// The dashboard's quarantine list.

import { count } from '../../base/text.js'
import { type ActResult, type DashboardPart, subjectOfAct } from '../../dashboard/part.js'
import type { Fleet } from '../../operator/fleet.js'
import { HOW_TO_ROUTE, type QuarantineChange, quarantineReport } from './commands.js'

async function changeList(fleet: Fleet, change: QuarantineChange): Promise<ActResult> {
  const { names, warnings } = await quarantineReport(fleet, change)
  const message = [`${count(names.length, 'name is', 'names are')} on the quarantine list.`, ...warnings].join(' ')
  return { ok: !change.add || warnings.length === 0, message }
}

export const QUARANTINE_PART = {
  reads: {
    async quarantine(fleet) {
      const report = await quarantineReport(fleet)
      const isUnrouted = report.queues.every(({ isRouted }) => isRouted === false)
      return { ...report, hint: isUnrouted ? `Nothing routes jobs to quarantine yet. ${HOW_TO_ROUTE}` : undefined }
    },
  },
  acts: {
    quarantine: async (fleet, act) => changeList(fleet, { add: [subjectOfAct(act)] }),
    release: async (fleet, act) => changeList(fleet, { remove: [subjectOfAct(act)] }),
  },
} satisfies DashboardPart
