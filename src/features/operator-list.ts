// Each feature's part in `jobs:doctor` and in the dashboard's server. The page's own list is page-list.tsx.
import type { DashboardPart } from '../dashboard/part.js'
import type { FeatureChecks } from '../operator/doctor/check.js'

export const DOCTOR: (() => FeatureChecks)[] = [
  () => require('./recovery/doctor.js').interruptedChecks,
  () => require('./queue-health/doctor.js').queueHealthChecks,
  () => require('./throttle/doctor.js').sizeChecks,
  () => require('./quarantine/doctor.js').quarantineChecks,
]

export const DASHBOARD: (() => DashboardPart)[] = [
  () => require('./queue-health/dashboard.js').QUEUES_PART,
  () => require('./leaks/dashboard.js').LEAKS_PART,
  () => require('./failed-jobs/dashboard.js').FAILED_JOBS_PART,
  () => require('./quarantine/dashboard.js').QUARANTINE_PART,
]
