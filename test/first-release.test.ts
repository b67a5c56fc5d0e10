// The first release, built from its commit, beside this one: as in a rolling deploy, or with an old plugin on a laptop.
import { execSync, spawnSync } from 'node:child_process'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, beforeAll, describe, expect } from 'vitest'
import { BLOAT, LIMIT, ROOT, test, until, WORKER } from './support/world.js'

const COMMIT = '934b2c3'
const hasHistory = spawnSync('git', ['cat-file', '-e', `${COMMIT}^{commit}`], { cwd: ROOT }).status === 0
const old = mkdtempSync(join(tmpdir(), 'heroku-jobs-first-'))
afterAll(() => rmSync(old, { recursive: true }))

describe.concurrent.skipIf(!hasHistory)('the first release', () => {
  beforeAll(() => {
    const steps = [
      `git archive ${COMMIT} | tar -x -C '${old}'`,
      `cd '${old}'`,
      `ln -s '${ROOT}/node_modules' .`,
      'node scripts/build.mjs',
    ]
    execSync(steps.join(' && '), { cwd: ROOT })
  })

  async function oldCli(world, words) {
    const env = { HEROKU_API_KEY: world.heroku.api.token, HEROKU_APP: world.heroku.name }
    const result = await world.spawn([join(old, 'bin/heroku-jobs.js'), ...words.split(' ')], env, { label: '' }).ended
    expect(result, words).toMatchObject({ code: 0 })
    return result
  }

  async function mixed(world, fixture, config) {
    const processes = { worker: `node ${fixture}`, old: `node ${join(old, fixture)}` }
    await world.start({ processes, config })
    await Promise.all([world.heroku.scale('worker', 1), world.heroku.scale('old', 1)])
    await world.registered(2)
  }

  test('and this one each list, quiet, resume and restart the workers of both', async ({ world }) => {
    await mixed(world, WORKER.split(' ')[1], { ...LIMIT, QUEUE: 'own' })
    for (const cli of [(words) => world.ok(words), (words) => oldCli(world, words)]) {
      const states = async () => (await cli('ps --json')).json.map(({ dyno, state }) => `${dyno} ${state}`)
      await cli('quiet old worker')
      expect(await states()).toEqual(['old.1 quiet', 'worker.1 quiet'])
      await cli('resume old worker')
      await cli('restart old worker')
      await until(async () => (await states()).join() === 'old.1 working,worker.1 working')
    }
    expect(world.calls().length).toBe(4)

    for (const dyno of ['old.1', 'worker.1']) await world.work(BLOAT, { queue: world.queueNamed(dyno) })
    await until(() => world.calls().length === 6)
    const restarts = (events) =>
      events
        .filter(({ cause }) => cause === 'memory')
        .map(({ dyno }) => dyno)
        .sort()
    for (const { json } of [await world.ok('events --json'), await oldCli(world, 'events --json')])
      expect(restarts(json)).toEqual(['old.1', 'worker.1'])
  })

  test("and this one each name a leak from the other's histories and profiles", async ({ world }) => {
    await mixed(world, 'test/fixtures/leaky.mjs', { JOBS_LEAK_WATCH: 'off' })
    const named = (cli, dyno) => until(async () => (await cli(`leaks ${dyno} --watch 8s --json`)).json.suspects[0])
    const holder = async (cli, dyno) =>
      (await cli(`profile ${dyno} --duration 3 --output ${world.folder}/${dyno} --json`)).json.holders[0]
    const pairs = [
      [(words) => world.ok(words), 'old.1'],
      [(words) => oldCli(world, words), 'worker.1'],
    ]
    await Promise.all(
      pairs.map(async ([cli, dyno]) => {
        expect(await named(cli, dyno)).toMatchObject({ name: '<b>thumbnail</b>', area: 'heap' })
        expect(await holder(cli, dyno)).toMatchObject({ function: 'rememberForEver' })
        expect((await cli(`memory ${dyno} --json`)).json).toMatchObject([{ dyno }])
      }),
    )
  })
})
