// One app meets one event twice, with the guard and without. The guarded twin must do no worse.
import { describe, expect } from 'vitest'
import { LIBRARIES } from '../fixtures/libraries.mjs'
import { variablesOf } from './libraries.js'
import { programs } from './optional.js'
import { sharedPostgres } from './postgres.js'
import { complaints, play } from './twins.js'
import { test } from './world.js'

/** As Heroku does, to every process. */
async function terminate({ world, app }) {
  process.kill(-app.pid, 'SIGTERM')
  await world.saw({ app: 'closing' })
}

const EVENTS = {
  'a deploy that the jobs finish in': {
    async happen({ world, app }) {
      await terminate({ world, app })
      world.open('held')
      await app.ended
    },
  },
  'a deploy that the jobs outlast': {
    env: { JOBS_SHUTDOWN_TIMEOUT: '100ms' },
    async happen({ world, app, isGuarded }) {
      await terminate({ world, app })
      // The bare twin would wait for Heroku's kill.
      if (!isGuarded) app.kill('SIGKILL')
      await app.ended
    },
  },
  "a deploy that ends the jobs' children": {
    env: { HOLD: 'child' },
    async happen({ world, app, held }) {
      await world.saw({ app: 'child' }, held)
      await terminate({ world, app })
      await app.ended
    },
  },
  'growth past the limit': {
    env: { MAX_RSS: '300MB' },
    async happen({ world, app, isGuarded }) {
      if (!isGuarded) return
      await world.registered(1)
      app.kill('SIGWINCH')
      await world.saw({ event: 'restart' })
      world.open('held')
      await app.ended
    },
  },
  'a quiet and a resume': {
    async happen({ world, app, isGuarded }) {
      if (!isGuarded) return
      app.kill('SIGUSR1')
      await world.saw({ state: 'quiet' })
      world.open('held')
      await world.ok('quiet box --timeout 30')
      await world.ok('resume box')
    },
  },
  'a kill': {
    isKill: true,
    async happen({ app }) {
      app.kill('SIGKILL')
      await app.ended
    },
  },
}

export function twins(releases) {
  const newSchema = sharedPostgres()

  for (const release of releases) {
    const { isPostgres, needsOwnDatabase } = LIBRARIES[release.family]

    describe.skipIf(isPostgres && !programs.Postgres)(release.title, () => {
      for (const [name, event] of Object.entries(EVENTS)) {
        test(`is no worse with the guard, in ${name}`, async ({ world, twin }) => {
          const playIn = async (where, isGuarded) => {
            await where.start()
            const url = isPostgres ? newSchema(needsOwnDatabase).join('#') : where.server.url
            return play(where, { library: variablesOf(release), url, event, isGuarded })
          }
          const [guarded, bare] = await Promise.all([playIn(world, true), playIn(twin, false)])
          expect(complaints(guarded, bare, event)).toEqual([])
        })
      }
    })
  }
}
