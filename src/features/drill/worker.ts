// `jobs:drill`: the usual restart, with each step told to the operator. It goes on only while the operator waits.
import { ignore } from '../../base/time.js'
import type { Core, Feature } from '../../core/feature.js'
import { TRIAL } from '../../core/restart/policy.js'
import type { RestartStep, StepListener } from '../../core/restart/request.js'
import { type DrillNews, tellDrill } from './redis.js'

const CAUSE = { kind: 'operator', text: 'was ordered to restart, as a drill' }
const MUTEX_MS = 10_000

export function start(core: Core): Feature {
  return { onOrder: ({ kind, id }) => void (kind === 'drill' && drill(core, id)) }
}

function drill(needs: Core, id: string): void {
  const { config, log, meter, orders, restarts } = needs
  const tell = (news: DrillNews): void => {
    const store = needs.store()
    if (store) tellDrill(store, id, news).catch(ignore)
  }
  tell({ kind: 'heard', hasDynoId: config.settings.dynoId !== undefined })
  if (restarts.isUnderWay) return tell({ kind: 'ended', outcome: 'left to a sibling' })
  const passed = new Set<RestartStep>()
  const listener: StepListener = {
    passed(step) {
      if (!passed.has(step)) tell({ kind: 'passed', step })
      passed.add(step)
    },
    refused: ({ text, status }) => tell({ kind: 'refused', text, status }),
    ended(outcome) {
      tell({ kind: 'ended', outcome })
      if (outcome !== 'stopping' && outcome !== 'called')
        log.report('warn', 'drill-over', `The drill of ${config.me.dyno} ended with no restart. It keeps working.`, {
          outcome,
        })
    },
  }
  void restarts.request({
    cause: CAUSE,
    isNeeded: () => orders.isInForce(id),
    isUrgent: () => meter.isUrgent,
    followMs: MUTEX_MS,
    terms: TRIAL,
    listener,
  })
}
