// On a developer's machine: Ctrl-C, file watchers and unit tests.
import { describe, expect } from 'vitest'
import { passesUnitTests, survivesSaves } from '../support/development.js'
import { programs } from '../support/optional.js'
import { BIN, ROOT, test, until } from '../support/world.js'

const WORKER = 'test/fixtures/worker.mjs'

describe.concurrent.skipIf(!programs.Python)('on a terminal', () => {
  /** With a shutdown timeout of an hour, only a second press can end it. */
  async function pressedOnce(world, words, env) {
    await world.start()
    const variables = { REDIS_URL: world.server.url, JOBS_SHUTDOWN_TIMEOUT: '1h', JOBS_MAX_INTERRUPTIONS: '1', ...env }
    const terminal = world.spawn(['test/fixtures/terminal.py', ...words], variables, { program: programs.Python })
    const job = await world.running({ gate: 'job' }, { name: 'export' })
    terminal.stdin.on('error', () => {}).write('\x03')
    await world.saw(/got SIGINT\. Waiting up to 60 min for 1 running job: \\?"export.* Press Ctrl-C again/)
    return { terminal, job }
  }

  for (const [how, words, env] of [
    ['', [process.execPath, WORKER]],
    [", whatever the app's own handler waits for", [process.execPath, WORKER], { OWN_LISTENER: 'SIGINT' }],
    [' under the manager', [process.execPath, BIN, 'run', WORKER]],
  ]) {
    test(`a second Ctrl-C hands the jobs back and exits${how}`, async ({ world }) => {
      const { terminal, job } = await pressedOnce(world, words, env)
      await until(() => {
        terminal.stdin.write('\x03')
        return world.lines(/Ctrl-C was pressed again/).length > 0
      })
      expect([(await terminal.ended).code, await job.getState()]).toEqual([0, 'waiting'])
      expect(world.lastSteps).toEqual(['onShutdown', 'Handed back'])
      world.open('job')
      world.local({ JOBS_MAX_INTERRUPTIONS: '1' })
      await until(() => job.isCompleted())
    })
  }

  test('one Ctrl-C that a parent passes on, as npm does, lets the job finish', async ({ world }) => {
    const parent = `const child = require('child_process').spawn(process.execPath, ['${WORKER}'], { stdio: 'inherit' })
      process.on('SIGINT', () => setTimeout(() => child.kill('SIGINT'), 5) && setTimeout(() => console.log('\\npassed on'), 400))`
    const { terminal, job } = await pressedOnce(world, [process.execPath, '-e', parent])
    await world.saw(/passed on/)
    world.open('job')
    await terminal.ended
    expect(await job.getState()).toBe('completed')
  })
})

describe.concurrent('file saves neither wait for a job nor set it aside', () => {
  for (const [name, words] of [
    ['node --watch', ['--watch']],
    ['tsx watch', [`${ROOT}/node_modules/.bin/tsx`, 'watch']],
  ]) {
    test(`under ${name}`, async ({ world }) => {
      await survivesSaves(world, words)
      expect(world.lastSteps).toEqual(['onShutdown', 'Handed back'])
    })
  }
})

test.concurrent('unit tests in Vitest can use fake timers, and leave no death behind', ({ world }) =>
  passesUnitTests(world, [`${ROOT}/node_modules/vitest/vitest.mjs`, 'run'], 'vi'))
