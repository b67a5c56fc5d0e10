// Stories that a sample could miss, each of which has broken a promise.
import { fixedTwins } from './search.js'

const DEPLOY = 'a deploy that the jobs outlast'
const [bullmq, onPostgres, pgBoss, graphile] = ['BullMQ', 'BullMQ on Postgres', 'pg-boss', 'Graphile Worker'].map(
  (family) => ({ family }),
)

/** One job at each of these times, all with the same options. */
function story(times, options, { does, ...rest } = {}) {
  const jobs = times.map((time) => [time, [{ label: `${time} 1`, options, does }]])
  return { queue: {}, isSerial: true, ...Object.fromEntries(jobs), ...rest }
}

const keepsLast = [
  ['before', 'meanwhile', 'between'],
  ['before', 'between'],
].flatMap((times) =>
  ['swallows', 'ignores'].map((meetsAbort) =>
    story(times, { deduplication: { id: 'same', keepLastIfActive: true } }, { meetsAbort }),
  ),
)
const sameId = story(['before'], { id: '00000000-0000-4000-8000-000000000001', retryLimit: 1 })

fixedTwins({
  'the newest duplicate runs last, with keepLastIfActive': [bullmq, DEPLOY, ...keepsLast],
  'the newest duplicate runs last, with keepLastIfActive on Postgres': [onPostgres, DEPLOY, ...keepsLast],
  'a job whose error BullMQ cannot record does not run for ever': [
    bullmq,
    'none',
    ...[{}, { repeatJobKey: 'of::::a scheduler that is gone' }].map((options) =>
      story(['before'], options, { does: { throws: 'undefined', always: true } }),
    ),
  ],
  'a Graphile job that ends after its runner has stopped goes back': [
    graphile,
    DEPLOY,
    ...['swallows late', 'throws late'].map((meetsAbort) => story(['before'], { maxAttempts: 2 }, { meetsAbort })),
  ],
  'two pg-boss queues may use the same id': [pgBoss, DEPLOY, sameId, sameId],
  'a job that is handed back does not take the place of the next in a short or stately queue': [
    pgBoss,
    DEPLOY,
    ...['short', 'stately'].map((policy) => story(['before', 'between'], { retryLimit: 1 }, { queue: { policy } })),
  ],
})
