// `jobs:doctor --notify`

import { stayAlive } from '../../base/time.js'
import type { Advice } from '../../core/platform.js'
import { type Check, fault, ok } from '../../operator/doctor/check.js'
import { readSettings, type Variables } from '../../settings/read.js'
import { bodyOf } from './message.js'
import { postJson } from './webhook.js'

/** Sent from here, so it proves the URL and not a dyno's way to it. */
export async function notifyCheck(app: string | undefined, variables: Variables, advice: Advice): Promise<Check> {
  const { notifyUrl, appName } = readSettings({}, variables).settings
  const fix = `It takes the URL of an incoming webhook. ${advice.set('JOBS_NOTIFY_URL=URL')}`
  if (!notifyUrl) return fault('notify', 'JOBS_NOTIFY_URL is not set to a URL, so no test was sent.', fix)
  const message =
    'This is a test from jobs:doctor. Memory restarts, failed restarts, deaths, jobs set aside and backlogs are reported here.'
  const delivery = await postJson(
    notifyUrl,
    bodyOf(notifyUrl, { at: Date.now(), kind: 'test', message, app: app ?? appName }),
  ).finally(stayAlive())
  return delivery.fault
    ? fault(
        'notify',
        `The test to JOBS_NOTIFY_URL failed: ${delivery.fault}.`,
        'Check that the webhook still exists, and can be reached from here.',
      )
    : ok('notify', 'JOBS_NOTIFY_URL has taken a test message.')
}
