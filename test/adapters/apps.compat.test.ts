// Other people's frameworks and tools, as their own guides set them up.
import { execFile } from 'node:child_process'
import { rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { buildSync } from 'esbuild'
import { describe, expect } from 'vitest'
import { bullQueue, placeApp } from '../support/apps.js'
import { APPS, folderOf, NODE_22 } from '../support/library-releases.mjs'
import { BIN, test, until } from '../support/world.js'

describe.concurrent('NestJS', () => {
  async function nest(world, type, config = {}, command = NODE_22) {
    const cwd = placeApp(world, 'nest.mts', folderOf(APPS.nest))
    const tsconfigRaw = { compilerOptions: { experimentalDecorators: true } }
    buildSync({ entryPoints: [join(cwd, 'nest.mts')], outfile: join(cwd, 'main.mjs'), tsconfigRaw })
    await world.start({ cwd, processes: { [type]: `${command} main.mjs` }, config })
    await world.heroku.scale(type, 1)
    await world.saw({ app: 'ready' })
    const old = await bullQueue(world, 'old').add({ gate: 'jobs' })
    const job = await world.running({ gate: 'jobs' })
    await world.saw({ app: 'started', queue: 'old' })
    return { dyno: world.heroku.dynos[0], states: () => Promise.all([job.getState(), old.getState()]) }
  }

  test('goes quiet, and finishes its jobs, a request and its own shutdown on SIGTERM', async ({ world }) => {
    const { dyno, states } = await nest(world, 'web')
    await until(async () => (await world.registered(1))[0].guards.length === 3)
    expect((await world.cli('ps --json')).json[0].guards.sort()).toEqual(['bull:old', 'bullmq:work', 'http'])
    expect((await world.cli('quiet web.1 --timeout 1')).stdout).toMatch(/waiting for 2 running jobs/)
    const response = fetch(`http://127.0.0.1:${dyno.plan.port}/`)
    await world.saw({ app: 'started', name: 'request' })
    await world.heroku.scale('web', 0)
    await world.saw({ state: 'stopping' })
    world.open('jobs')
    expect(await (await response).text()).toBe('done')
    await dyno.exited
    expect([dyno.exit, await states(), world.lines({ app: 'closed' }).length]).toEqual([
      0,
      ['completed', 'completed'],
      1,
    ])
    expect(world.lines({ level: 'warn' })).toEqual([])
  })

  test('has its jobs handed back at the timeout', async ({ world }) => {
    const { dyno, states } = await nest(world, 'worker', { JOBS_SHUTDOWN_TIMEOUT: '100ms' })
    await world.heroku.scale('worker', 0)
    await dyno.exited
    expect([dyno.exit, await states(), world.lines({ app: 'closed' }).length]).toEqual([0, ['waiting', 'waiting'], 1])
  })

  test('is recycled by heroku-jobs run once its jobs have finished', async ({ world }) => {
    const { states } = await nest(world, 'worker', { MAX_RSS: '300MB' }, `${NODE_22} ${BIN} run`)
    await world.queue.add('bloat', { leakMb: 250 })
    world.open('jobs')
    await world.saw({ event: 'recycle' })
    await world.saw({ app: 'closed' })
    expect(await states()).toEqual(['completed', 'completed'])
  })
})

describe.concurrent('sqs-consumer under heroku-jobs run', () => {
  async function sqs(world, config) {
    const cwd = placeApp(world, 'sqs.mjs', folderOf(APPS.sqs))
    await world.start({ cwd, processes: { web: `${NODE_22} ${BIN} run sqs.mjs` }, config })
    await world.heroku.scale('web', 1)
    await world.registered(1)
    return (data) => writeFileSync(join(world.folder, 'message'), JSON.stringify(data))
  }

  test('is not hidden by its server, and ends its job in its own shutdown when it is recycled', async ({ world }) => {
    const send = await sqs(world, { MAX_RSS: '250MB' })
    expect((await world.saw({ event: 'unseen' })).msg).toMatch(/sqs-consumer.*wrap\(\)/)
    expect(await world.cli('quiet web.1 --json')).toMatchObject({ code: 1, json: [{ outcome: 'no guard' }] })
    await until(async () => (await world.processes())[0].startedAt < Date.now() - 3000, 'its boot is over')
    send({ leakMb: 200, gate: 'job' })
    await world.saw({ app: 'closing' })
    world.open('job')
    expect((await world.saw({ app: 'deleted' })).pid).toBe(world.lines({ app: 'started' })[0].pid)
  })

  test('goes quiet once the app wraps its handler', async ({ world }) => {
    await sqs(world, { WRAP: '1' })
    expect([(await world.cli('quiet web.1 --json')).json[0].outcome, world.lines({ event: 'unseen' })]).toEqual([
      'quiet',
      [],
    ])
  })
})

test('BullMQ as ESM under Yarn PnP on Node 22 is found by heroku-jobs run', async ({ world }) => {
  const cwd = placeApp(world, 'plain.mjs')
  rmSync(join(cwd, 'node_modules'), { recursive: true })
  writeFileSync(join(cwd, 'package.json'), '{ "type": "module", "dependencies": { "bullmq": "5.81.6" } }')
  const run = promisify(execFile)
  const registry = (await run('npm', ['config', 'get', 'registry'])).stdout.trim()
  const env = {
    ...process.env,
    YARN_NPM_REGISTRY_SERVER: registry,
    YARN_UNSAFE_HTTP_WHITELIST: new URL(registry).hostname,
    YARN_GLOBAL_FOLDER: join(folderOf(APPS.yarn), 'cache'),
    YARN_ENABLE_TELEMETRY: '0',
    YARN_ENABLE_SCRIPTS: '0',
    YARN_ENABLE_IMMUTABLE_INSTALLS: '0',
  }
  await run(NODE_22, [join(folderOf(APPS.yarn), 'node_modules/.bin/yarn'), 'install'], { cwd, env })

  const NODE_OPTIONS = `--require ${cwd}/.pnp.cjs --experimental-loader ${cwd}/.pnp.loader.mjs`
  const config = { MAX_RSS: '350MB', NODE_OPTIONS }
  await world.start({ cwd, processes: { worker: `${NODE_22} ${BIN} run plain.mjs` }, config })
  await world.heroku.scale('worker', 1)
  const job = await world.running({ leakMb: 300, gate: 'job' })
  expect((await world.saw({ event: 'recycle' })).msg).toMatch(/once 1 running job finishes/)
  world.open('job')
  await until(() => job.isCompleted())
  expect(world.lines({ app: 'started' })).toHaveLength(1)
})
