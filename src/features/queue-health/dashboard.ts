// The dashboard's queues.

import type { DashboardPart } from '../../dashboard/part.js'
import { queueRows } from './commands/queues.js'

export const QUEUES_PART = {
  reads: { queues: (fleet, query) => queueRows(fleet, query.get('queue') ?? undefined) },
} satisfies DashboardPart
