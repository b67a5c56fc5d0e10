// Stories of a developer's own tools: a file watcher, and a test runner.
import { appendFileSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'vitest'
import { ROOT, until } from './world.js'

/** Inside the package, so that its files find `heroku-jobs` and `bullmq`. */
function projectWith(world, files) {
  mkdirSync(`${ROOT}/.cache`, { recursive: true })
  const folder = mkdtempSync(`${ROOT}/.cache/project-`)
  world.cleanUps.push(() => rmSync(folder, { recursive: true }))
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text)
  return folder
}

/** With a shutdown timeout of an hour, a save that waited for the job would never end. */
export async function survivesSaves(world, words) {
  await world.start()
  const cwd = world.folder
  const file = join(cwd, 'app.mjs')
  writeFileSync(file, `import '${ROOT}/test/fixtures/worker.mjs'\n`)
  const env = {
    REDIS_URL: world.server.url,
    HEROKU_APP_NAME: world.heroku.name,
    HOSTNAME: 'box',
    JOBS_SHUTDOWN_TIMEOUT: '1h',
  }
  world.spawn([...words, file], env, { cwd })
  const job = await world.running({ gate: 'job' })
  for (let save = 1; save <= 4; save++) {
    await until(async () =>
      (await world.processes()).some(({ pid }) => pid === world.lines({ app: 'started' }).at(-1).pid),
    )
    appendFileSync(file, `// save ${save}\n`)
    await world.saw({ app: 'started', id: job.id }, save + 1)
  }
  world.open('job')
  await until(() => job.isCompleted())
  expect(world.lines({ event: 'interrupted' })).toEqual([])
}

/** `api` is the runner's `vi` or `jest`. The fakes come first in one file, and the package in the other. */
export async function passesUnitTests(world, words, api) {
  await world.start()
  const fakes = `
    ${api}.useFakeTimers()
    const handle = require('${ROOT}').guard({ maxRss: '10GB' })
    ${api}.runAllTimers()
    await ${api}.runAllTimersAsync()
    expect(await handle.wrap('job', () => 'done')()).toBe('done')
    await handle.quiet()
    handle.resume()`
  const cwd = projectWith(world, {
    'package.json': '{}',
    'vitest.config.mjs': 'export default { test: { globals: true } }',
    'early.test.js': `test('fakes', async () => { ${fakes}; await handle.close() })`,
    'late.test.js': `require('${ROOT}'); test('fakes', async () => { ${fakes} })`,
    'worker.test.js': `test('works', async () => {
      const worker = new (require('bullmq').Worker)('work', async () => {}, { connection: { url: process.env.REDIS_URL } })
      require('${ROOT}').guard(worker)
      await new Promise((done) => worker.once('completed', done))
      await worker.close()
    }, 60_000)`,
  })
  const env = { REDIS_URL: world.server.url, HEROKU_APP_NAME: world.heroku.name, HOSTNAME: 'box' }
  await world.queue.add('job', {})
  const { code, stdout, stderr } = await world.spawn(words, env, { cwd }).ended
  expect([code, stdout + stderr]).toEqual([0, expect.not.stringMatching(/Could not|torn down|Unhandled|worker thread/)])
  // The next process reports what it finds left of an earlier one.
  expect(await world.redis.hkeys(world.store.keys.of('lives', 'box'))).toEqual([])
}
