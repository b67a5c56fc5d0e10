// Apps that do more with a pg-boss instance than call `work` on it.
import { expect } from 'vitest'
import { forEachLibrary } from '../support/libraries.js'
import { RELEASES } from '../support/library-releases.mjs'
import { test, until } from '../support/world.js'

const TITLES = ['pg-boss 10.4.2', 'pg-boss 11.1.2', 'pg-boss 12.40.0']

forEachLibrary(
  RELEASES.filter(({ title }) => TITLES.includes(title)),
  (guarded) => {
    test('is guarded still when the app stops and starts it in a quiet', async ({ world }) => {
      const { running, completes, dyno } = await guarded(world, { WITH_REDIS: true, ON_WINCH: 'start again' })
      await world.saw({ app: 'ready' })
      await until(async () => (await world.processes())[0]?.guards.length)
      await world.ok('quiet worker.1')
      dyno.signal('SIGWINCH')
      await world.saw({ app: 'stopped' })
      await world.ok('resume worker.1')
      world.open('start')
      const { id } = await running({ gate: 'job' })
      expect((await world.cli('quiet worker.1 --timeout 1')).stdout).toMatch(/1 running job/)
      world.open('job')
      await completes(id)
    })

    test('lets a running job fetch others in a quiet', async ({ world }) => {
      const { queue, running, dyno } = await guarded(world)
      await running({ gate: 'job', fetches: true })
      dyno.signal('SIGUSR1')
      await world.saw({ state: 'quiet' })
      // A fetch from before the quiet could still take the job, and put it back too late.
      await world.saw({ app: 'polled' }, world.lines({ app: 'polled' }).length + 2)
      const id = await queue.add({})
      world.open('job')
      expect((await world.saw({ app: 'fetched' })).ids).toEqual([id])
    })

    test('leaves jobs alone that it fetches for another process to end', async ({ world }) => {
      const { queue, dyno } = await guarded(world, {
        WITH_REDIS: true,
        ON_WINCH: 'fetch',
        WORKERS: '0',
        JOBS_SHUTDOWN_TIMEOUT: '100ms',
      })
      await world.saw({ app: 'ready' })
      const fetched = async (times) => {
        const id = await queue.add({})
        dyno.signal('SIGWINCH')
        await world.saw({ app: 'fetched' }, times)
        return id
      }
      await queue.complete(await fetched(1))
      await until(async () => (await world.cli('ps --json')).json[0]?.busy === 0)
      const id = await fetched(2)
      await world.heroku.scale('worker', 0)
      await dyno.exited
      expect(await queue.look(id)).toEqual({ state: 'active', attempts: 0 })
    })
  },
)
