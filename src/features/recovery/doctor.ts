// What `jobs:doctor` says of the jobs that were set aside.

import { formatBytes } from '../../base/text.js'
import { budgetBytesOf, bytesOf } from '../../core/fleet/budget.js'
import { type Check, warning } from '../../operator/doctor/check.js'
import type { Fleet } from '../../operator/fleet.js'
import { interruptedKeys } from './interrupted.js'

export async function interruptedChecks({ store }: Fleet): Promise<Check[]> {
  const [bytes, budgetBytes] = await Promise.all([bytesOf(store, interruptedKeys(store)), budgetBytesOf(store)])
  if (!budgetBytes || bytes <= budgetBytes * 0.4) return []
  const detail = `Interrupted jobs take ${formatBytes(bytes)} of our budget of ${formatBytes(budgetBytes)}, and get no copy beyond half of it.`
  return [warning('redis', detail, 'Retry or delete some: see heroku jobs:interrupted.')]
}
