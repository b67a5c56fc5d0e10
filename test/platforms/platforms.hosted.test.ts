// Platforms where a worker restarts by exiting. Each is its variables, and a supervisor that starts a process again.
import { execSync } from 'node:child_process'
import { rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect } from 'vitest'
import { isRunning } from '../../src/machine/processes.js'
import { programs } from '../support/optional.js'
import { PLATFORMS } from '../support/platforms.js'
import { base, cli, startUnnamed, supervise } from '../support/supervisor.js'
import { BIN, BLOAT, LIMIT, ROOT, test, until } from '../support/world.js'

const { kubernetes, fly, railway } = PLATFORMS
const WORKER = 'test/fixtures/worker.mjs'
const WITH_HANDLER = 'test/fixtures/own-shutdown.mjs'
const LATER = { NODE_OPTIONS: `--require ${ROOT}/test/fixtures/clock.cjs` }
const states = async (running) => (await running).json.map(({ state }) => state).sort()

describe.concurrent('with nothing set but its own variables', () => {
  for (const [id, noun, fix] of [
    ['kubernetes', 'pod', /kubectl set env/],
    ['fly', 'Machine', /fly secrets set/],
    ['render', 'instance', /render\.yaml/],
    ['railway', 'replica', /railway variable set/],
    ['ecs', 'task', /task definition/],
    ['cloud-run', 'instance', /--update-env-vars/],
    ['scalingo', 'container', /scalingo --app shop env-set/],
    ['dokku', 'container', /dokku config:set/],
  ]) {
    test(`a worker on ${id} is found by its type, restarts, and gets that platform's fixes`, async ({ world }) => {
      await startUnnamed(world)
      const worker = supervise(world, { ...PLATFORMS[id](), JOBS_GRACE_TIME: 'soon' })
      await world.registered(1)
      // From a laptop, which has none of the platform's variables.
      const [doctor, typo] = await Promise.all([cli(world, 'doctor'), cli(world, 'quiet mailre')])
      expect(doctor.stdout).toMatch(fix)
      expect(typo.stderr).toContain(`No ${noun} matches`)
      const restart = await cli(world, 'restart mailer', PLATFORMS[id]())
      expect([restart.code, worker.exits]).toEqual([0, [75]])
      const log = world.lines({ name: 'heroku-jobs' }).map(({ msg }) => msg)
      expect([doctor.stdout, restart.stdout, restart.stderr, ...log].join('\n')).not.toMatch(/\bdynos?\b|heroku /i)
    })
  }

  test('the doctor finds nothing wrong with the process manager', async ({ world }) => {
    await startUnnamed(world)
    supervise(world, { HOSTNAME: 'box', MAX_RSS: '300MB', JOBS_SHUTDOWN_TIMEOUT: '25' }, [BIN, 'run', WORKER])
    await world.registered(1)
    const doctor = await cli(world, 'doctor --json')
    expect(doctor.json.filter(({ status }) => status !== 'ok')).toEqual([])
    expect(doctor.stdout).toContain('replaced by the process manager')
  })

  for (const id of ['fly', 'ecs']) {
    test(`instances on ${id} take turns at a share of their quota`, async ({ world }) => {
      await startUnnamed(world)
      const env = { MAX_RSS: '40%', MEMORY_AVAILABLE: id === 'ecs' ? '512' : undefined }
      const workers = [1, 2].map((n) => supervise(world, { ...PLATFORMS[id](n), ...env, QUEUE: `queue${n}` }))
      await world.registered(2)
      await world.running({ leakMb: 180, gate: 'first' }, { queue: world.queueNamed('queue1') })
      await world.saw({ event: 'restart' })
      await world.work({ leakMb: 180 }, { queue: world.queueNamed('queue2') })
      await world.saw({ event: 'waiting' })
      expect(workers.map(({ exits }) => exits)).toEqual([[], []])
      world.open('first')
      await until(() => workers.every(({ exits }) => exits.length === 1))
      expect((await cli(world, 'events mailer --json')).json.filter(({ kind }) => kind === 'restart').length).toBe(2)
    })
  }

  test('a command keeps to its own app, where another shares the Redis', async ({ world }) => {
    await startUnnamed(world)
    const staging = { ...fly(2), FLY_APP_NAME: 'staging' }
    for (const env of [fly(1), staging, { ...fly(3), FLY_APP_NAME: 'staging', FLY_PROCESS_GROUP: 'other' }])
      supervise(world, env)
    await world.registered(3)
    await cli(world, 'quiet mailer', fly(1))
    expect(await states(cli(world, 'ps --json'))).toEqual(['quiet', 'working', 'working'])
    expect(await states(cli(world, 'ps --json --app staging'))).toEqual(['working', 'working'])
    expect((await cli(world, 'quiet other', fly(1))).code).toBe(0)
    expect((await cli(world, 'doctor', staging)).stdout).toMatch(/Several apps share this Redis/)
  })

  test('a third quick exit in a row waits on Kubernetes, and the worker works on', async ({ world }) => {
    await startUnnamed(world)
    const { exits } = supervise(world, { ...kubernetes(), ...LIMIT })
    for (const boot of [1, 2, 3]) {
      await world.saw({ app: 'ready' }, boot)
      await world.work(BLOAT)
    }
    expect((await world.saw({ event: 'backoff' })).msg).toMatch(/use a larger pod\. Backing off for 10 min/)
    await world.work()
    expect(exits).toEqual([75, 75])
  })
})

describe.concurrent("with no way to restart in place, a worker leaves Railway's last restart", () => {
  for (const [where, env] of [
    ['Redis', () => ({})],
    ['a file', (world) => ({ REDIS_URL: undefined, QUEUE_URL: world.server.url, TMPDIR: world.folder })],
  ]) {
    test(`to a crash, by a count in ${where}`, async ({ world }) => {
      await startUnnamed(world)
      const { exits } = supervise(world, { ...railway(), ...LIMIT, JOBS_QUICK_RESTART_TIME: '0', ...env(world) })
      for (let boot = 1; boot <= 10; boot++) {
        await world.saw({ app: 'ready' }, boot)
        await world.work(BLOAT)
      }
      expect((await world.saw({ event: 'restart-failed' })).msg).toMatch(/only one restart left.*Node 22.15/)
      await world.work()
      expect(exits).toEqual(Array(9).fill(75))
    })
  }
})

describe.concurrent.skipIf(!programs['Node 22'])('a restart in place', () => {
  const ON_22 = { program: programs['Node 22'] }
  const IN_PLACE = { ...LIMIT, IN_PLACE: '1' }

  for (const id of ['railway', 'dokku', 'scalingo', 'kubernetes']) {
    test(`on ${id} keeps the process and frees its turn`, async ({ world }) => {
      await startUnnamed(world)
      const { exits, process } = supervise(world, { ...PLATFORMS[id](), ...IN_PLACE }, [WORKER], ON_22)
      for (const boot of [1, 2, 3]) {
        await world.saw({ app: 'ready' }, boot)
        await world.work(BLOAT)
      }
      await world.saw({ app: 'ready' }, 4)
      await world.registered(1)
      expect([exits, (await world.work()).line.pid, world.lines({ app: 'onShutdown' }).length]).toEqual([
        [],
        process.pid,
        3,
      ])
      expect([world.lines(/counts each exit/), await world.events('death')]).toEqual([[], []])
      await cli(world, 'stop mailer', PLATFORMS[id]())
      await until(() => exits.length > 0)
    })
  }

  test("starts the program as it first began, with the app's children ended and an earlier one left alone", async ({
    world,
  }) => {
    await startUnnamed(world)
    const script = `sleep 100 & echo "{\\"sidecar\\":$!}"; exec "$0" --no-deprecation test/fixtures/changes-itself.cjs 'a b' ''`
    supervise(world, { ...railway(), ...IN_PLACE }, ['-c', script, programs['Node 22']], { program: 'sh' })
    for (const how of ['child', 'orphan', 'deaf']) await world.work({ helper: { how } })
    await world.work(BLOAT)
    await world.saw({ app: 'ready' }, 2)
    const [first, second] = world.lines({ app: 'began' })
    expect([second, first.words]).toEqual([first, ['--no-deprecation', 'a b', '']])
    const helpers = world.lines({ app: 'helper' }).map(({ helper }) => isRunning(helper))
    expect([helpers, isRunning((await world.saw({ sidecar: /./ })).sidecar)]).toEqual([[false, false, false], true])
  })

  test("lets the app's last lines out, and frees its Unix socket", async ({ world }) => {
    await startUnnamed(world)
    const app = supervise(world, { ...railway(), ...IN_PLACE, LINES: '300' }, ['test/fixtures/ends-slowly.cjs'], ON_22)
    await world.work(BLOAT)
    await until(() => world.lines({ app: 'ready' }).length + app.exits.length > 1)
    expect([app.exits, world.lines(/^the end$/).length]).toEqual([[], 1])
  })

  test("is a real exit if SIGTERM comes during the app's exit listener", async ({ world }) => {
    await startUnnamed(world)
    const env = { ...railway(), ...IN_PLACE, EXIT_GATE: 'exit' }
    const app = supervise(world, env, ['test/fixtures/ends-slowly.cjs'], ON_22)
    await world.work(BLOAT)
    await world.saw(/^exiting/)
    app.process.kill('SIGTERM')
    world.open('exit')
    await until(() => world.lines({ app: 'ready' }).length + app.exits.length > 1)
    expect(app.exits).toHaveLength(1)
  })

  for (const END of ['exits', 'sends itself the signal'])
    test(`follows the shutdown of an app that ${END}, unless the platform's signal comes meanwhile`, async ({
      world,
    }) => {
      await startUnnamed(world)
      const app = supervise(world, { ...railway(), ...IN_PLACE, CLOSES: '1', END }, [WITH_HANDLER], ON_22)
      await world.work(BLOAT)
      await world.saw({ app: 'heard' })
      world.open('own')
      await world.saw({ app: 'ready' }, 2)
      rmSync(join(world.folder, 'own'))
      await world.work(BLOAT)
      await world.saw({ name: 'own shutdown', app: 'started' }, 2)
      expect(app.exits).toEqual([])
      app.process.kill('SIGTERM')
      await cli(world, 'events')
      world.open('own')
      await until(() => app.exits.length > 0)
    })

  test("on Heroku is for a young dyno whose API cannot be used, and leaves the dyno's other process", async ({
    world,
  }) => {
    const worker = `${programs['Node 22']} ${WORKER}`
    const plan = { processes: { worker: `${worker} & QUEUE=other ${worker} & wait` }, each: 2 }
    await world.withWorkers(1, { ...IN_PLACE, HEROKU_API_TOKEN: 'a-wrong-token' }, plan)
    const { line } = await world.work(BLOAT)
    expect((await world.saw({ event: 'exit' })).msg).toMatch(/401.*restarts in place/)
    await world.saw({ app: 'ready' }, 3)
    await world.work({}, { queue: world.queueNamed('other') })
    expect([(await world.work()).line.pid, world.heroku.boots.length]).toEqual([line.pid, 1])
    await until(async () => (await world.redis.hlen(world.store.keys.turns('worker'))) === 0)
  })
})

test('a command in a CI runner on Kubernetes still manages the Heroku app of its git remote', async ({ world }) => {
  await world.withWorkers(1)
  execSync(`git init -q && git remote add heroku https://git.heroku.com/${world.heroku.name}.git`, {
    cwd: world.folder,
  })
  const env = { ...kubernetes(), HEROKU_API_KEY: world.heroku.api.token }
  const { stdout } = await world.spawn([BIN, 'restart', 'worker'], env, { cwd: world.folder }).ended
  expect([stdout, world.calls().length]).toEqual([expect.stringMatching(/^Dyno.*worker\.1 +restarted/s), 1])
})

describe.concurrent('in a shutdown', () => {
  /** Two minutes pass on the process's clock while its job runs. */
  async function outlast(world, env, words) {
    await startUnnamed(world)
    const app = world.spawn(words, { ...base(world), ...LATER, CLOSES: '1', END: 'exits', ...env })
    const job = await world.running({ gate: 'job' })
    app.kill('SIGTERM')
    await world.saw({ event: 'shutdown', msg: /running job/ })
    world.open('later')
    await cli(world, 'ps')
    for (const gate of ['job', 'own']) world.open(gate)
    expect((await app.ended).code).toBe(0)
    return job.getState()
  }

  for (const [how, words] of [
    ['', [WITH_HANDLER]],
    [' under the manager', [BIN, 'run', WITH_HANDLER]],
    [' with its worker in a thread', ['-e', `process.on('SIGTERM', () => {}); require('./test/fixtures/threads.cjs')`]],
  ]) {
    test(`an app that handles the signal gets no deadline from us${how}`, async ({ world }) => {
      expect(await outlast(world, { ...kubernetes(), LOADS: 'first' }, words)).toBe('completed')
    })
  }

  for (const [what, env, script] of [
    ['an app with no handler', kubernetes(), WORKER],
    ['a number in JOBS_SHUTDOWN_TIMEOUT', { ...kubernetes(), JOBS_SHUTDOWN_TIMEOUT: '25' }, WITH_HANDLER],
    ['a known deadline', { ...railway(), RAILWAY_DEPLOYMENT_DRAINING_SECONDS: '60' }, WITH_HANDLER],
  ]) {
    test(`a long job is handed back for ${what}`, async ({ world }) => {
      expect(await outlast(world, env, [script])).toBe('waiting')
    })
  }

  test('a known deadline that is longer lets a long job finish', async ({ world }) => {
    expect(await outlast(world, { ...railway(), RAILWAY_DEPLOYMENT_DRAINING_SECONDS: '600' }, [WORKER])).toBe(
      'completed',
    )
  })

  test("a job is handed back before Railway's short deadline", async ({ world }) => {
    await startUnnamed(world)
    const worker = supervise(world, { ...railway(), RAILWAY_DEPLOYMENT_DRAINING_SECONDS: '8' })
    const job = await world.running({ gate: 'never' })
    worker.process.kill('SIGTERM')
    expect((await world.saw({ event: 'hand-back' })).msg).toMatch(/\(6 s\) is over\. Handed back 1 job/)
    expect(await job.getState()).toBe('waiting')
  })

  test('the log says that it waits for a handler that does not end the process', async ({ world }) => {
    await startUnnamed(world)
    const app = world.spawn([WITH_HANDLER], { ...base(world), ...kubernetes(), CLOSES: '1', END: 'exits' })
    await world.registered(1)
    app.kill('SIGTERM')
    expect((await world.saw({ event: 'app-shutdown' })).msg).toMatch(
      /waits up to 10 min for the app's own SIGTERM handler/,
    )
    world.open('own')
    expect((await app.ended).code).toBe(0)
  })

  test("that is the manager's own, a job is handed back though the app handles the signal", async ({ world }) => {
    await startUnnamed(world)
    const env = { ...kubernetes(), ...LATER, CLOSES: '1', END: 'exits' }
    const worker = supervise(world, env, [BIN, 'run', WITH_HANDLER])
    const job = await world.running({ gate: 'never' })
    await cli(world, 'stop mailer --force --timeout 0')
    await world.inState(kubernetes().HOSTNAME, 'stopping')
    for (const gate of ['later', 'own']) world.open(gate)
    await until(() => worker.exits.length > 0)
    expect([
      worker.exits,
      (await world.queue.getJob(job.id)).stalledCounter,
      world.lines({ event: 'hand-back' }).length,
    ]).toEqual([[75], 0, 1])
  })
})

describe.concurrent('a warning at boot and in the doctor', () => {
  test("names both settings where the platform's default is too short", async ({ world }) => {
    await startUnnamed(world)
    supervise(world, fly())
    await world.registered(1)
    for (const text of [(await world.saw({ event: 'platform' })).msg, (await cli(world, 'doctor')).stdout])
      expect(text).toMatch(/Fly kills this Machine 5 s.*kill_timeout.*JOBS_SHUTDOWN_TIMEOUT/s)
  })

  test('names the missing quota once, and a command for Heroku says so', async ({ world }) => {
    await startUnnamed(world)
    supervise(world, { ...railway(), MAX_RSS: '85%' })
    await world.registered(1)
    expect((await cli(world, 'doctor')).stdout).not.toMatch(/NAME=VALUE|MAX_RSS is off/)
    for (const command of ['scale mailer=1', 'setup', 'stop mailer --scale-down --dry-run'])
      expect((await cli(world, command, railway())).stderr).toMatch(/for Heroku only, and the app runs on Railway/)
  })

  for (const [start, isWarned] of [
    [`node ${ROOT}/${WORKER}`, true],
    [`node ${BIN} run ${ROOT}/test/fixtures/unguarded.cjs`, true],
    [`node -e "require('child_process').spawn('node', ['${ROOT}/${WORKER}'], { stdio: 'inherit' })"`, false],
  ]) {
    test(`${isWarned ? 'names' : 'leaves out'} npm on Heroku for the script ${start.replaceAll(ROOT, '')}`, async ({
      world,
    }) => {
      writeFileSync(join(world.folder, 'package.json'), JSON.stringify({ scripts: { start } }))
      const config = { HOME: world.folder, npm_config_update_notifier: 'false' }
      await world.withWorkers(1, config, { cwd: world.folder, processes: { worker: 'npm start' } })
      expect(/started by npm/.test((await world.cli('doctor')).stdout)).toBe(isWarned)
      expect(world.lines(/started by npm.*Start Node directly/).length).toBe(Number(isWarned))
    })
  }
})
