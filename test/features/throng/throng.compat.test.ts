import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect } from 'vitest'
import { bullQueue, placeApp } from '../../support/apps.js'
import { APPS, folderOf } from '../../support/library-releases.mjs'
import { BIN, test } from '../../support/world.js'

describe.concurrent('throng', () => {
  async function throng(world, command, options = '') {
    const cwd = placeApp(world, 'throng.cjs', folderOf(APPS.throng))
    const file = join(cwd, 'throng.cjs')
    writeFileSync(file, readFileSync(file, 'utf8').replace('start })', `start${options} })`))
    await world.start({ cwd, processes: { worker: `${command} throng.cjs` } })
    await world.heroku.scale('worker', 1)
    const job = await bullQueue(world, 'work').add({ gate: 'job' })
    await world.saw({ app: 'started' })
    return { job, dyno: world.heroku.dynos[0] }
  }

  test('is named at boot with the fix, and leaves no job active when its grace runs out', async ({ world }) => {
    const { job, dyno } = await throng(world, 'node')
    expect((await world.saw(/throng ends/)).msg).toContain('grace: 30000')
    await world.registered(2)
    expect((await world.cli('doctor')).stdout).toMatch(/warning .*throng/)
    await world.heroku.scale('worker', 0)
    await dyno.exited
    expect(await job.getState()).toBe('waiting')
  })

  test('needs no word once it has that grace, and then waits for a job', async ({ world }) => {
    const { job, dyno } = await throng(world, 'node', ', grace: 30_000')
    await world.registered(2)
    await world.heroku.scale('worker', 0)
    await world.saw({ state: 'stopping' }, 2)
    world.open('job')
    await dyno.exited
    expect([await job.getState(), world.lines(/throng\b.*grace/)]).toEqual(['completed', []])
  })

  test('is named under heroku-jobs run, where it forks nothing', async ({ world }) => {
    await throng(world, `node ${BIN} run`)
    expect((await world.saw(/throng forks/)).msg).toMatch(/has 1 worker .*--processes/)
  })
})
