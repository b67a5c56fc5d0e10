import { formatDuration, messageOf } from '../../base/text.js'
import { sleep } from '../../base/time.js'
import { whyNoApi } from '../process/config.js'
import type { Attempt } from './attempt.js'

/** Returns only if it fails, with the reason: otherwise SIGTERM comes and aborts the attempt. */
export async function askHeroku({ config, log, signal }: Pick<Attempt, 'config' | 'log' | 'signal'>): Promise<string> {
  const noApi = whyNoApi(config)
  if (noApi) return noApi
  const { apiUrl, apiToken = '', appName = '', apiRetryMs, sigtermWaitMs } = config.settings
  const [{ HerokuApp }, { callUntilAccepted }] = await Promise.all([
    import('../../platform/app.js'),
    import('../../platform/call-until-accepted.js'),
  ])
  try {
    await callUntilAccepted(new HerokuApp({ apiUrl, token: apiToken }, appName), config.me, {
      retryMs: apiRetryMs,
      signal,
      onRetry: (error, delayMs) => log.say('warn', `${error.message}. Trying again in ${formatDuration(delayMs)}.`),
    })
  } catch (error) {
    signal.throwIfAborted()
    return `${messageOf(error)}. Check with heroku jobs:doctor`
  }
  await sleep(sigtermWaitMs, signal)
  return `Heroku accepted the restart, but sent no SIGTERM in ${formatDuration(sigtermWaitMs)}`
}
