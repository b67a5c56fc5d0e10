import { Redis } from 'ioredis'
import { describe, expect } from 'vitest'
import { selfSigned } from '../../support/certificate.js'
import { programs } from '../../support/optional.js'
import { BLOAT, LIMIT, test, until, WORKER } from '../../support/world.js'

const DELETE = /^DELETE/
const restarted = async (world) => {
  await world.heroku.boots[0].exited
  expect(world.heroku.boots[0]).toMatchObject({ exit: 0, isStopping: true })
}

describe.concurrent('when the API fails', () => {
  for (const kind of [429, 503, 'hang']) {
    test(`a restart is tried again after ${kind}`, async ({ world }) => {
      await world.withWorkers(1, { ...LIMIT, JOBS_API_RETRY_TIME: '9' })
      world.heroku.api.faults.push({ on: DELETE, kind })
      await world.work(BLOAT)
      await restarted(world)
      expect([world.calls().length, world.heroku.boots.length]).toEqual([2, 2])
    })
  }

  for (const [kind, on] of [
    [429, /./],
    ['hang', /./],
    ['hang', DELETE],
  ]) {
    test(`with ${kind} for ${on.source}, a dyno works until the API answers, and then restarts`, async ({ world }) => {
      await world.withWorkers(1, { ...LIMIT, JOBS_API_RETRY_TIME: '1h' })
      const fault = { on, kind, times: 9999 }
      world.heroku.api.faults.push(fault)
      await world.work(BLOAT)
      await world.saw({ state: 'draining' })
      expect((await world.work()).line.pid).toBe(world.heroku.boots[0].pid)
      if (on !== DELETE) {
        const calls = world.calls().length
        await until(() => world.calls(/^GET .*dynos\/worker.1/).length > calls)
        expect([world.calls().length, world.lines({ app: 'state', state: 'draining' }).length]).toEqual([calls, 1])
      }
      fault.times = 0
      await restarted(world)
      expect([world.heroku.boots.length, world.lines({ event: /failed|backoff/ })]).toEqual([2, []])
    })
  }

  test('a lost reply never restarts the replacement', async ({ world }) => {
    await world.withWorkers(1, LIMIT)
    world.heroku.api.faults.push({ on: DELETE, kind: 'lose reply', delayMs: 4000 })
    await world.work(BLOAT)
    await restarted(world)
    expect(world.calls()).toHaveLength(1)
  })

  for (const [what, config, fault, line] of [
    ['stays down', { JOBS_API_RETRY_TIME: '1500ms' }, { on: /./, kind: 500, times: 99 }, /API answered 500/],
    ['refuses the token', { HEROKU_API_TOKEN: 'a-wrong-token' }, undefined, /API refused the token with 401/],
    ['sends no SIGTERM', { JOBS_SIGTERM_WAIT: '300ms' }, { on: DELETE, kind: 'ignore' }, /sent no SIGTERM/],
  ]) {
    test(`and ${what}, a young process goes back to work`, async ({ world }) => {
      await world.withWorkers(1, { ...LIMIT, ...config })
      if (fault) world.heroku.api.faults.push({ ...fault })
      await world.work(BLOAT)
      expect((await world.saw({ event: 'restart-failed' })).msg).toMatch(line)
      expect((await world.work()).line.pid).toBe(world.heroku.boots[0].pid)
      expect(JSON.stringify([world.lines(), await world.events()])).not.toContain(world.heroku.config.HEROKU_API_TOKEN)
    })

    test(`and ${what}, an old process drains and exits`, async ({ world }) => {
      await world.withWorkers(1, { ...LIMIT, ...config, JOBS_MIN_UPTIME: '0' })
      if (fault) world.heroku.api.faults.push({ ...fault })
      await world.work(BLOAT)
      await world.heroku.boots[0].exited
      expect(world.heroku.boots[0]).toMatchObject({ exit: 0, state: 'crashed' })
      expect(world.lines({ event: 'exit' })[0].msg).toMatch(line)
    })
  }

  test('an exit takes the siblings along, so that the dyno is not left half idle', async ({ world }) => {
    const processes = { worker: `${WORKER} & QUEUE=other ${WORKER} & wait` }
    await world.withWorkers(1, { ...LIMIT, HEROKU_API_TOKEN: undefined, JOBS_MIN_UPTIME: '0' }, { processes, each: 2 })
    await world.work(BLOAT)
    await world.heroku.boots[0].exited
    expect(world.lines({ app: 'onShutdown' })).toHaveLength(2)
  })
})

describe.concurrent('when Redis', () => {
  for (const fault of ['is down', 'does not answer', 'is not configured']) {
    test(`${fault}, jobs run and the memory restart still happens`, async ({ world }) => {
      const ours = await world.secondRedis()
      await world.start({
        config: {
          ...LIMIT,
          REDIS_URL: fault === 'is not configured' ? undefined : ours.url.replace('//', '//:hunter2@'),
        },
      })
      world.heroku.config.QUEUE_URL = world.server.url
      if (fault === 'is down') await ours.down()
      else ours.signal('SIGSTOP')
      await world.heroku.scale('worker', 1)
      await world.work()
      await world.work(BLOAT)
      await restarted(world)
      expect(world.calls()).toHaveLength(1)
      expect(world.lines(/restarts without a turn/)).toHaveLength(fault === 'is not configured' ? 0 : 1)
      expect(JSON.stringify(world.lines())).not.toContain('hunter2')
    })
  }

  test('is flushed, the registry heals and a quiet lasts', async ({ world }) => {
    await world.withWorkers(1)
    await world.ok('quiet worker.1')
    await world.redis.flushall()
    expect(await world.registered(1)).toMatchObject([{ state: 'quiet' }])
    await world.ok('resume worker.1')
    await world.work()
  })

  test('comes back, the process reports in again', async ({ world }) => {
    await world.withWorkers(1)
    await world.server.down()
    await world.saw(/Cannot use Redis/)
    await world.server.up()
    await world.saw(/Redis at .* is back/)
    expect((await world.cli('quiet worker.1 --json')).json).toMatchObject([{ outcome: 'quiet' }])
  })

  test('has dropped the connection, an order sent meanwhile still arrives', async ({ world }) => {
    await world.withWorkers(1)
    const [dyno] = world.heroku.dynos
    dyno.signal('SIGSTOP')
    await world.redis.client('KILL', 'TYPE', 'pubsub')
    expect((await world.cli('quiet worker.1 --no-wait --json')).json).toMatchObject([{ outcome: 'ordered' }])
    dyno.signal('SIGCONT')
    await world.saw({ app: 'state', state: 'quiet' })
  })

  test('is used, a process takes one connection, and every key of ours expires', async ({ world }) => {
    await world.withWorkers(1, LIMIT)
    await world.work(BLOAT)
    await restarted(world)
    await world.registered(1)
    await world.ok('quiet worker.1')
    // One is the test's own.
    await until(async () => (await world.redis.client('LIST')).match(/name=heroku-jobs /g).length === 2)
    const keys = (await world.redis.keys('*')).filter((key) => !key.startsWith('bull:'))
    expect(keys.length).toBeGreaterThan(5)
    for (const key of keys) {
      expect(key).toMatch(/^heroku-jobs:v1:\{example\}:/)
      expect(await world.redis.pttl(key), key).not.toBe(-1)
    }
  })
})

describe.concurrent.skipIf(!programs.OpenSSL)('a Redis with a certificate of its own', () => {
  async function tlsUrl(world) {
    const { key, cert } = selfSigned(world)
    const server = await world.secondRedis((port) =>
      `--port 0 --tls-port ${port} --tls-cert-file ${cert} --tls-key-file ${key} --tls-auth-clients no --requirepass hunter2`.split(
        ' ',
      ),
    )
    return `rediss://:hunter2@127.0.0.1:${server.port}`
  }

  test('works on Heroku with no set-up', async ({ world }) => {
    await world.start({ config: { REDIS_URL: await tlsUrl(world) } })
    world.heroku.config.QUEUE_URL = world.server.url
    await world.heroku.scale('worker', 1)
    await until(async () => (await world.cli('ps --json')).json[0].state === 'working')
  })

  test('at maxclients, where it can only hang up, is named as perhaps full', async ({ world }) => {
    const REDIS_URL = await tlsUrl(world)
    await world.start({ config: { REDIS_URL } })
    const holder = new Redis(REDIS_URL, { tls: { rejectUnauthorized: false } })
    world.cleanUps.push(() => holder.disconnect())
    await holder.config('SET', 'maxclients', 1)
    const { stderr } = await world.cli('ps')
    expect([stderr, stderr.includes('Private Space')]).toEqual([expect.stringMatching(/maxclients/), false])
  })

  test('is refused elsewhere, unless asked for', async ({ world }) => {
    await world.start()
    const env = { REDIS_URL: await tlsUrl(world), HEROKU_APP: '' }
    const refused = await world.cli('ps', env)
    expect([refused.code, refused.stderr]).toEqual([1, expect.stringMatching(/JOBS_REDIS_VERIFY=false/)])
    expect(refused.stderr).not.toContain('hunter2')
    expect((await world.cli('ps --json', { ...env, JOBS_REDIS_VERIFY: 'false' })).json).toEqual([])
  })
})

describe.concurrent('a wrong variable', () => {
  test('gives one message, shows in ps and doctor, and the worker works', async ({ world }) => {
    await world.withWorkers(1, { MAX_RSS: '450' })
    await world.work()
    const message = 'MAX_RSS=450 means 450 KB, less than any Node process. Did you mean 450MB? The memory limit is off.'
    expect(world.lines({ level: 'error' })).toMatchObject([{ msg: message }])
    expect((await world.cli('ps')).stdout).toContain(message)
    expect(await world.cli('doctor')).toMatchObject({ code: 1, stdout: expect.stringContaining(message) })
  })
})

test('a process that has run out of file descriptors is not crashed by us', async ({ world }) => {
  await world.withWorkers(1, LIMIT, { processes: { worker: `ulimit -n 200; exec ${WORKER}` } })
  const job = await world.running({ exhaust: 'free' })
  await world.saw({ app: 'exhausted descriptors' })
  for (const command of ['ps', 'leaks --watch 500ms', 'quiet worker.1 --no-wait']) await world.ok(command)
  world.open('free')
  await until(() => job.isCompleted())
  expect(world.heroku.boots).toHaveLength(1)
})
