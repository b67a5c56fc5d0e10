// `jobs:watch`: the R14 rule, fed by a log session and by Sidekiq's heartbeats.
import { createInterface } from 'node:readline'
import { formatDuration, messageOf } from '../base/text.js'
import { ignore, sleep, steadyNow } from '../base/time.js'
import { ApiError } from '../core/platform.js'
import { type Fleet, herokuOf } from '../operator/fleet.js'
import { listSidekiqs } from '../operator/sidekiq.js'
import type { Settings } from '../settings/table.js'
import { type Alert, alertInLine } from './lines.js'
import { Rule } from './rule.js'

const FIRST_DELAY_MS = 1000
const LONGEST_DELAY_MS = 30_000
const HEARTBEATS_MS = 2000

export interface TailOptions {
  settings: Settings
  sidekiqLimitBytes?: number
  signal: AbortSignal
  print(message: string): void
}

/** Runs until the signal aborts, or Heroku refuses the session. */
export async function watchLogs(
  fleet: Fleet,
  { settings, sidekiqLimitBytes, signal, print }: TailOptions,
): Promise<void> {
  const rule = new Rule(fleet, settings, (_level, message) => print(message))
  const apply = (alert: Alert): Promise<unknown> =>
    rule.apply(alert).catch((error) => fleet.say(`Could not act for ${alert.dyno}: ${messageOf(error)}`))
  const ended = new AbortController()
  const either = AbortSignal.any([signal, ended.signal])
  if (sidekiqLimitBytes) watchSidekiqs(fleet, sidekiqLimitBytes, apply, either).catch(ignore)
  try {
    await tail(fleet, apply, either)
  } catch (error) {
    if (!signal.aborted) throw error
  } finally {
    ended.abort()
    await rule.close()
  }
}

async function tail(fleet: Fleet, apply: (alert: Alert) => Promise<unknown>, signal: AbortSignal): Promise<never> {
  const app = herokuOf(fleet)
  for (let delayMs = FIRST_DELAY_MS; ; delayMs = Math.min(LONGEST_DELAY_MS, delayMs * 2)) {
    let why = 'Heroku ended it'
    try {
      const input = await app.tailLogs(signal)
      fleet.say(`Watching the logs of ${app.name}.`)
      const openedAt = steadyNow()
      await new Promise((resolve, reject) => {
        const onLine = (line: string): void => {
          // A session may send its lines as server-sent events.
          const alert = alertInLine(line.replace(/^data: /, ''))
          if (alert) void apply(alert)
        }
        createInterface({ input }).on('line', onLine).on('close', resolve).on('error', reject)
      }).finally(() => {
        if (steadyNow() - openedAt > LONGEST_DELAY_MS) delayMs = FIRST_DELAY_MS
      })
    } catch (error) {
      if (signal.aborted || (error instanceof ApiError && !error.isTemporary)) throw error
      why = messageOf(error)
    }
    fleet.say(`The log session is over (${why}). Reconnecting in ${formatDuration(delayMs)}.`)
    await sleep(delayMs, signal)
  }
}

async function watchSidekiqs(
  { store }: Fleet,
  limitBytes: number,
  apply: (alert: Alert) => Promise<unknown>,
  signal: AbortSignal,
): Promise<never> {
  /** Each is acted on once a minute at most, since acting costs a call to the API. */
  const actedAt = new Map<string, number>()
  for (;;) {
    for (const [identity, at] of actedAt) if (steadyNow() - at > 60_000) actedAt.delete(identity)
    for (const { identity, dyno, rssBytes, beatAt, quiet } of await listSidekiqs(store).catch(() => [])) {
      if (rssBytes <= limitBytes || quiet || actedAt.has(identity)) continue
      actedAt.set(identity, steadyNow())
      await apply({ dyno, code: 'RSS', at: beatAt, bytes: rssBytes })
    }
    await sleep(HEARTBEATS_MS, signal)
  }
}
