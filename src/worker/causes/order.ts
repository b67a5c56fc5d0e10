// An order to restart, which follows an R14, a sibling's restart that it did not live to finish, or `jobs:drill`.
import { PICK_UP_MS } from '../../fleet/orders.js'
import { isCloseToQuota } from '../../memory/verdict.js'
import type { ForCauses, Monitor } from './cause.js'

export function monitor(needs: Pick<ForCauses, 'config' | 'log' | 'meter' | 'orders' | 'restarts' | 'store'>): Monitor {
  const { config, meter, orders, restarts } = needs
  orders.onDrill((id) => (require('./drill.js') as typeof import('./drill.js')).startDrill(needs, id))
  // As the last order has it, so that an R14 ends a wait which a threshold's alert began.
  let dynoBytes = 0
  const hasFreeMemory = (): boolean => !isCloseToQuota(dynoBytes, config.limits) && meter.hasFreeMemory
  orders.onRestart((cause) => {
    // An R14 may come with no figure, and means that no memory is free.
    dynoBytes = cause.bytes ?? Number.POSITIVE_INFINITY
    // An R14 comes only where a dyno swaps past its quota, so such a restart takes its turn like any other.
    const isUrgent = (): boolean => cause.bytes !== undefined && meter.isUrgent
    void restarts.request({ cause, isNeeded: () => true, isUrgent, hasFreeMemory, followMs: PICK_UP_MS })
  })
  return {}
}
