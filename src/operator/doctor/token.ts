// What can be learnt of the app's token without restarting a dyno.
import { formatDuration } from '../../base/text.js'
import { ignore } from '../../base/time.js'
import { ApiError } from '../../core/platform.js'
import type { HerokuApp } from '../../platforms/heroku/app.js'

/** Setup refuses a token with less time left, and the doctor warns of one. */
export const SHORT_LIFE_MS = 30 * 86_400_000

export const WIDER_TOKEN =
  'Make a token with a wider scope, with heroku authorizations:create --scope global, and set it as HEROKU_API_TOKEN.'

export interface TokenFacts {
  /** `narrow` is known to Heroku, and may not list dynos. It may still be able to restart one. */
  standing: 'accepted' | 'narrow' | 'refused'
  /** Infinity if it never expires. Undefined where Heroku does not say, as for another account's token. */
  leftMs?: number
}

/** A failure that says nothing about the token throws. */
export async function examineToken(app: HerokuApp, token: string): Promise<TokenFacts> {
  const asApp = app.withToken(token)
  const status = await asApp.dynos().then(ignore, (error) => {
    if (error instanceof ApiError && !error.isTemporary) return error.status
    throw error
  })
  if (status !== undefined && status !== 403) return { standing: 'refused' }
  const leftMs = await app.lifeLeftOf(token).catch(ignore)
  // Heroku also answers 403 to an account that has no access to the app. Ours has, so for its token it is the scope.
  if (status === 403) return { standing: leftMs === undefined ? 'refused' : 'narrow', leftMs }
  return { standing: 'accepted', leftMs: leftMs ?? (await asApp.lifeLeftOf(token).catch(ignore)) }
}

/** Follows "The token". */
export function expiryInWords(leftMs: number): string {
  if (!Number.isFinite(leftMs)) return 'does not expire'
  return `expires in ${formatDuration(leftMs)}, on ${new Date(Date.now() + leftMs).toISOString().slice(0, 10)}`
}
