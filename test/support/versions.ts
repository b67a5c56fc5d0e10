// What `npm run compat` checks of each release, beside the conformance suite: its row of the table in docs/reference/queue-libraries.md.
import { expect } from 'vitest'
import { LIBRARIES } from '../fixtures/libraries.mjs'
import { conformance } from './conformance.js'
import { RUNS_ALL } from './library-releases.mjs'
import { runOnce } from './run-once.js'
import { smoke } from './smoke.js'
import { test, until } from './world.js'

export function versions(guarded, release) {
  if (!release.getsAllTests) return release.isGuarded ? smoke(guarded) : whereLeftAlone(guarded)
  if (release.isGuarded) {
    conformance(guarded, release)
    if (RUNS_ALL) runOnce(guarded, release)
    whereGuarded(guarded, release)
  } else whereLeftAlone(guarded)

  const { runs, options } = LIBRARIES[release.family].poison
  test(`${release.setsAside ? 'sets aside' : 'leaves to its library'} a job that kills its process`, async ({
    world,
  }) => {
    const { queue, completes } = await guarded(world, { QUICK: '1' })
    const id = await queue.add({ kill: true }, options)
    const started = () => world.lines({ app: 'started', id }).length
    if (runs === undefined) {
      await until(() => started() === 2)
      world.open('cured')
      return completes(id)
    }
    await until(async () => {
      await queue.expire?.()
      return (await queue.look(id)).state.match(/failed|expired/) || started() > 3
    })
    if (release.setsAside) await world.saw({ event: 'interrupted' })
    expect([started(), world.lines({ event: 'interrupted' }).length]).toEqual(release.setsAside ? [3, 1] : [runs, 0])
  })
}

function whereGuarded(guarded, { family, hasAbortSignal, setsAside }) {
  test(`says what it lacks, shows its queue, ${hasAbortSignal ? 'aborts' : 'cannot abort'} a job, and lets the app close`, async ({
    world,
  }) => {
    const config = { WITH_REDIS: true, OWN_SHUTDOWN: '1', NO_SIGNALS: '1', JOBS_SHUTDOWN_TIMEOUT: '500ms' }
    const { queue, running, dyno } = await guarded(world, config)
    const { id } = await running({ gate: 'never', abortable: true })
    if (family.startsWith('BullMQ')) {
      await world.registered(1)
      const said = [world.lines({ event: 'missing' }).map(({ msg }) => msg), (await world.cli('doctor')).stdout]
      for (const text of said.map(String)) {
        expect(/kills its process.* (5\.49|Postgres)/.test(text)).toBe(!setsAside)
        expect(/abort signal.* 5\.64/.test(text)).toBe(!hasAbortSignal)
      }
    }
    await world.registered(1)
    await until(async () => (await world.ok('queues --json')).json.some((row) => row.busy === 1 && row.waiting === 0))
    await world.heroku.scale('worker', 0)
    await dyno.exited
    expect(await queue.look(id)).toEqual({ state: 'waiting', attempts: 0 })
    expect([world.lines({ app: 'aborted' }).length > 0, world.lines({ app: 'closed' }).length]).toEqual([
      hasAbortSignal,
      1,
    ])
  })

  test('waits for a job that began before guard was called', async ({ world }) => {
    const { queue, running, dyno } = await guarded(world, { GUARD_LATE: '1', WITH_REDIS: true })
    const { id } = await running({ gate: 'early' })
    await until(async () => !(await world.registered(1))[0].unseen)
    expect((await world.cli('quiet worker.1 --timeout 1 --json')).json).toMatchObject([{ outcome: 'timed out' }])
    world.open('early')
    await until(async () => (await world.processes())[0].idle)
    expect([(await queue.look(id)).state, dyno.isAlive]).toEqual(['completed', true])
  })
}

function whereLeftAlone(guarded) {
  test('is left to its library, says so, and is never called quiet', async ({ world }) => {
    const { running, completes, dyno } = await guarded(world, { WITH_REDIS: true, OWN_SHUTDOWN: '1', NO_SIGNALS: '1' })
    const { id } = await running({ gate: 'job' })
    expect((await world.saw({ event: 'unseen' })).msg).toMatch(/ \d[\d.]* or later/)
    await until(async () => (await world.registered(1))[0].unseen)
    expect(await world.cli('quiet worker.1 --json')).toMatchObject({ code: 1, json: [{ outcome: 'no guard' }] })
    await world.heroku.scale('worker', 0)
    await world.saw({ app: 'closing' })
    world.open('job')
    await dyno.exited
    await completes(id)
  })
}
