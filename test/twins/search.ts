// Lets fast-check choose stories, plays a batch of them to both twins at once, and shrinks one that breaks a promise.
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { LIBRARIES } from '../fixtures/libraries.mjs'
import { variablesOf } from '../support/libraries.js'
import { programs } from '../support/optional.js'
import { sharedPostgres } from '../support/postgres.js'
import { EVENTS } from './events.js'
import { complaints } from './judge.js'
import { play } from './play.js'
import { storyOf } from './stories.js'

/** Each step of shrinking plays both twins again. */
const SHRINK_MS = Number(process.env.TWINS_SHRINK_MS ?? 60_000)
/** On Postgres, each BullMQ worker and queue has connections of its own. */
const MOST_STORIES = { 'BullMQ on Postgres': 5 }

export const EVENT_NAMES = Object.keys(EVENTS)

/** A batch is `{ release, event, size, seed }`. The seed also chooses who handles SIGTERM. */
export function twins(batches) {
  const newSchema = sharedPostgres()

  describe.concurrent('the guarded twin keeps every promise', () => {
    for (const { release, event, size, seed } of batches) {
      const { isPostgres } = LIBRARIES[release.family]
      const [[ownHandler, mayRunOnce]] = fc.sample(fc.tuple(fc.boolean(), fc.boolean()), { seed, numRuns: 1 })
      const arbitrary = storyOf(release.family, EVENTS[event].mayRunOnce ?? mayRunOnce)
      const numRuns = sizeOf(release, size)
      const setting = { ...placeOf(release, newSchema), event, ownHandler }
      const name = `${release.title}, ${event}${ownHandler ? ', with its own handler' : ''} (${numRuns} from seed ${seed})`

      test.skipIf(isPostgres && !programs.Postgres)(name, { timeout: 240_000 + SHRINK_MS }, async () => {
        const found = await judge(setting, fc.sample(arbitrary, { seed, numRuns }))
        const failing = [...found.keys()].filter((index) => found[index].length > 0)
        // Timing alone does not explain several, though they may need each other to fail.
        for (const index of failing.slice(0, 3))
          expect(await shrink(setting, arbitrary, seed, index, found[index])).toBe('')
        expect(failing.length > 2 ? found[failing[0]] : []).toEqual([])
      })
    }
  })
}

/** Stories that are played as they stand: by name, `[release, event, ...stories]`. */
export function fixedTwins(all) {
  const newSchema = sharedPostgres()
  for (const [name, [release, event, ...stories]] of Object.entries(all))
    test.concurrent.skipIf(LIBRARIES[release.family].isPostgres && !programs.Postgres)(name, async () => {
      const found = await judge({ ...placeOf(release, newSchema), event, ownHandler: true }, stories)
      expect(found.flat()).toEqual([])
    })
}

function placeOf(release, newSchema) {
  const { isPostgres, needsOwnDatabase } = LIBRARIES[release.family]
  return { library: variablesOf(release), newUrl: isPostgres ? () => newSchema(needsOwnDatabase).join('#') : undefined }
}

export function sizeOf({ family }, size) {
  return Math.min(size, MOST_STORIES[family] ?? size)
}

/** The complaints of each story. */
async function judge(setting, all) {
  const stories = Object.fromEntries(all.map((story, index) => [`q${index}`, story]))
  const [guarded, bare] = await Promise.all([true, false].map((isGuarded) => play({ ...setting, stories, isGuarded })))
  return Object.entries(stories).map(([queue, story]) => {
    const found = complaints(story, EVENTS[setting.event], guarded[queue], bare[queue])
    const stepsOf = ({ steps }) =>
      steps.map(({ what, label = '', how = '' }) => `${what} ${label} ${how}`.trim()).join(' > ')
    return found.length > 0 ? [...found, `guarded: ${stepsOf(guarded[queue])}`, `bare: ${stepsOf(bare[queue])}`] : []
  })
}

/** The smallest story that it finds, with its complaints. Empty, after a warning, if the first does not fail alone. */
async function shrink(setting, arbitrary, seed, index, first) {
  let smallest
  let endsAt = Number.POSITIVE_INFINITY
  const property = fc.asyncProperty(arbitrary, async (story) => {
    if (performance.now() > endsAt) return true
    const [found] = await judge(setting, [story])
    if (found.length === 0) return true
    endsAt = Math.min(endsAt, performance.now() + SHRINK_MS)
    smallest = [JSON.stringify(story), ...found].join('\n')
    return false
  })
  const { numShrinks, errorInstance } = await fc.check(property, { seed, path: String(index), numRuns: 1 })
  if (errorInstance?.cause) throw errorInstance
  if (smallest) return `Shrunk ${numShrinks} times:\n${smallest}`
  // Two real processes differ now and then by timing alone.
  const story = fc.sample(arbitrary, { seed, numRuns: index + 1 })[index]
  console.warn(
    `Seen once in batch ${seed} (${setting.library.LIBRARY}, ${setting.event}), and not when played alone:\n${[JSON.stringify(story), ...first].join('\n')}`,
  )
  return ''
}
