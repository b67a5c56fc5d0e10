// The call to Heroku, and the wait for its SIGTERM.
import { typeOf } from '../../base/dyno-name.js'
import { formatDuration, messageOf } from '../../base/text.js'
import { sleep } from '../../base/time.js'
import { LINGERS_MS } from '../../fleet/calls.js'
import { ApiError } from '../../platform/api-error.js'
import { whyNoApi } from '../process/config.js'
import { appOf, hasReplacement, isBeingReplaced, noteOwnCall } from '../process/heroku.js'
import type { Attempt, CallFailure } from './attempt.js'
import type { Coordination } from './coordination.js'

const LOOK_MS = 5000

/** Undefined once Heroku has accepted a restart of this boot. It is never asked twice. */
export async function askHeroku(attempt: Attempt): Promise<CallFailure | undefined> {
  const { config, signal, drill } = attempt
  // SIGTERM can overtake Heroku's reply, and the process may then end before that comes.
  const onSigterm = (): void => {
    drill?.passed('API call')
    drill?.passed('SIGTERM')
  }
  if (drill) signal.addEventListener('abort', onSigterm)
  const failure = (await isBeingReplaced(config, attempt.store())) ? undefined : await call(attempt)
  if (failure) signal.removeEventListener('abort', onSigterm)
  else drill?.passed('API call')
  return failure
}

async function call(attempt: Attempt): Promise<CallFailure | undefined> {
  const { config, log, signal, drill } = attempt
  const [app, { callUntilAccepted }] = await Promise.all([
    appOf(config),
    import('../../platform/call-until-accepted.js'),
  ])
  if (!app) return { text: whyNoApi(config) ?? '' }
  try {
    await callUntilAccepted(app, config.me, {
      retryMs: config.settings.apiRetryMs,
      signal,
      isWanted: drill && attempt.stands,
      onRetry: (error, delayMs) => log.say('warn', `${error.message}. Trying again in ${formatDuration(delayMs)}.`),
    })
  } catch (error) {
    signal.throwIfAborted()
    // A call whose reply was lost may have worked.
    if (!drill && (await hasReplacement(config, attempt.store()))) return undefined
    return { text: messageOf(error), status: error instanceof ApiError ? error.status : undefined }
  }
  await noteOwnCall(config, attempt.store(), attempt.siblings())
  return undefined
}

/** The router may send requests to such a dyno long after Heroku has accepted its restart. */
export function servesRequests({ config, workload, siblings }: Attempt): boolean {
  return typeOf(config.me.dyno) === 'web' || workload.servers.length > 0 || siblings().some((one) => one.servesRequests)
}

/** Returns only if no SIGTERM comes. A dyno that serves leaves its jobs to a replacement for as long as it sees one. */
export async function awaitSigterm(attempt: Attempt, dyno: Coordination): Promise<string> {
  const { config, log, signal } = attempt
  const { sigtermWaitMs } = config.settings
  await sleep(sigtermWaitMs, signal)
  const text = `Heroku accepted the restart, but sent no SIGTERM in ${formatDuration(sigtermWaitMs)}`
  if (!servesRequests(attempt)) return text
  const why = "With Heroku's preboot that takes about 3 minutes"
  log.report('info', 'serving-on', `${text}. ${why}, so ${config.me.dyno} serves on, and does not ask again.`)
  for (let ms = 0; ms < LINGERS_MS && (await hasReplacement(config, attempt.store())); ms += LOOK_MS) {
    dyno.quiet()
    await sleep(LOOK_MS, signal)
  }
  return text
}
