// An order to restart, which follows an R14, or a sibling's restart that it did not live to finish.
import { PICK_UP_MS } from '../../fleet/orders.js'
import type { ForCauses, Watch } from './cause.js'

export function watch({ orders, restarts }: Pick<ForCauses, 'orders' | 'restarts'>): Watch {
  orders.onRestart((cause) => {
    // Heroku only reports a dyno that is past its quota already, so such a restart takes its turn like any other.
    void restarts.request({ cause, stands: () => true, isUrgent: () => false, followMs: PICK_UP_MS })
  })
  return {}
}
