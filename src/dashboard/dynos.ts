// The core's part of the dashboard: the processes, the events, and the orders to a dyno.

import { readEvents } from '../core/fleet/events.js'
import type { DynoOutcome } from '../operator/dynos/outcome.js'
import { processRows } from '../operator/dynos/ps.js'
import { quiet, resume } from '../operator/dynos/quiet.js'
import { rollingRestart } from '../operator/dynos/rolling-restart.js'
import { stop } from '../operator/dynos/stop.js'
import { adviceFor } from '../operator/fleet.js'
import { lastRestarts } from '../operator/restarts.js'
import { type ActResult, type DashboardPart, SHOWN_ROWS, subjectOfAct } from './part.js'

const TIMEOUT_MS = 300_000

function resultOf(outcomes: DynoOutcome[], afterwards = ''): ActResult {
  const ok = outcomes.every((one) => one.ok)
  const sentences = outcomes.map(({ dyno, outcome, detail = '' }) => `${dyno}: ${outcome}. ${detail}`.trim())
  return { ok, message: [...sentences, ok ? afterwards : ''].join(' ').trim() }
}

const waiting = (signal: AbortSignal) => ({ timeoutMs: TIMEOUT_MS, signal })

export const DYNOS_PART = {
  reads: {
    async fleet(fleet) {
      const [processes, events] = await Promise.all([processRows(fleet, []), readEvents(fleet.store)])
      return {
        app: fleet.store.address.app ?? fleet.app,
        noun: adviceFor(fleet).noun,
        processes,
        events: events.slice(0, SHOWN_ROWS),
        restarts: lastRestarts(processes, events, Date.now()),
      }
    },
  },
  acts: {
    quiet: async (fleet, act, signal) =>
      resultOf(await quiet(fleet, [subjectOfAct(act)], { ...waiting(signal), wait: false })),
    resume: async (fleet, act) => resultOf(await resume(fleet, [subjectOfAct(act)])),
    restart: async (fleet, act, signal) =>
      resultOf(await rollingRestart(fleet, [subjectOfAct(act)], { ...waiting(signal), batch: 1 })),
    stop: async (fleet, act, signal) =>
      resultOf(await stop(fleet, [subjectOfAct(act)], waiting(signal)), adviceFor(fleet).afterStop),
  },
} satisfies DashboardPart
