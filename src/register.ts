// `node --import heroku-jobs/register worker.js` guards every worker that the script starts.
import { isMainThread } from 'node:worker_threads'
import { discover } from './adapters/discover.js'
import { after } from './base/time.js'
import { addTo, processGuard } from './guard.js'
import { briefingFromManager } from './settings/environment.js'
import { readSettings } from './settings/read.js'

/** Under a manager, a script in which we find nothing by then is guarded as a plain process. */
const NOTHING_FOUND_MS = 10_000

const { settings } = readSettings()
const briefing = briefingFromManager<{ title: string }>()
if (briefing) process.title = briefing.title

if (isMainThread && !settings.disabled) {
  discover((target, adapter) => {
    try {
      addTo(target, {}, adapter)
    } catch (error) {
      processGuard()?.onError('guard a worker', error)
    }
  }, settings.port)

  if (briefing) {
    // The manager forwards signals from now on, and most would otherwise kill or suspend us while we boot.
    const early = processGuard()
    early?.listen()
    after(NOTHING_FOUND_MS, () => early?.start())
  }
}
