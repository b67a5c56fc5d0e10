// `npm run demo`: three leaking worker dynos restart themselves in turn. Redis and the workers are real.
import { setTimeout as sleep } from 'node:timers/promises'
import { Queue } from 'bullmq'
import { Redis } from 'ioredis'
import { MB, parseObject } from '../src/base/text.js'
import { listProcesses } from '../src/core/fleet/registry.js'
import { leakReport } from '../src/features/leaks/commands/leaks.js'
import { leakLines } from '../src/features/leaks/commands/views.js'
import { quarantine } from '../src/features/quarantine/index.js'
import { Store } from '../src/redis/store.js'
import { memoryByGroup } from './dyno.js'
import { Heroku } from './heroku.js'
import { RedisServer } from './redis.js'

const QUOTA_MB = 400
const LIMIT_MB = 250
const FEED_MS = 38_000
const NAMES = ['send-mail', 'resize-image', 'sync-account']

async function main(): Promise<void> {
  const stays = process.argv.includes('--stay')
  const server = await RedisServer.start()
  const heroku = await Heroku.start({
    name: 'demo',
    processes: {
      worker: 'node simulator/demo-worker.mjs demo',
      quarantine: 'node simulator/demo-worker.mjs demo-quarantine',
    },
    quotaMb: QUOTA_MB,
    memoryLogMs: 1000,
  })
  Object.assign(heroku.config, {
    REDIS_URL: server.url,
    HEROKU_API_TOKEN: heroku.api.token,
    MAX_RSS: `${LIMIT_MB}MB`,
    JOBS_QUICK_RESTART_TIME: '5',
  })
  const redis = new Redis(server.url)
  const queue = quarantine(new Queue('demo', { connection: redis }), { redisUrl: server.url, appName: 'demo' })
  const quarantined = new Queue('demo-quarantine', { connection: redis })
  const store = new Store({ url: server.url, app: 'demo' })
  const startedAt = Date.now()
  const clock = (): string => `${((Date.now() - startedAt) / 1000).toFixed(0).padStart(3)}s`
  const totals = { queued: 0, r14s: 0 }
  const waiting = async (): Promise<number> => (await queue.getWaitingCount()) + (await quarantined.getWaitingCount())
  let isInterrupted = false
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => (isInterrupted = true))

  heroku.logs.on('line', ({ source, dyno, message }) => {
    const line = parseObject<{ event?: string; msg: string }>(message)
    if (/^Error R14/.test(message)) totals.r14s++
    if (line?.event && line.event !== 'boot') console.log(`${clock()}  ${line.msg}`)
    else if (!line && (source === 'app' || /^Error/.test(message))) console.log(`${clock()}  ${dyno}: ${message}`)
  })

  async function draw(): Promise<void> {
    const [memory, processes] = [memoryByGroup(heroku.dynos.map(({ pid }) => pid)), await listProcesses(store)]
    const cells = heroku.dynos.map(({ name, pid }) => {
      const mb = Math.round((memory.get(pid) ?? 0) / MB)
      const bar = '█'.repeat(Math.min(12, Math.round((10 * mb) / LIMIT_MB))).padEnd(10, '·')
      const state = processes.find((one) => one.pid === pid)?.state ?? 'starting'
      return `${name} ${bar.padEnd(12)}${String(mb).padStart(4)} MB ${state === 'working' ? '' : state}`.padEnd(38)
    })
    console.log(`${clock()}  ${cells.join('')}`.trimEnd())
  }

  try {
    console.log(
      `Three worker dynos on a simulated Heroku, with a quota of ${QUOTA_MB} MB and MAX_RSS=${LIMIT_MB}MB. One kind of job leaks.\n`,
    )
    await Promise.all([heroku.scale('worker', 3), stays && heroku.scale('quarantine', 1), store.connected()])
    if (stays) {
      console.log('In another terminal, in this folder:\n')
      console.log(
        `  export HEROKU_HOST=${heroku.api.url} HEROKU_API_KEY=${heroku.api.token} HEROKU_APP=demo NO_PROXY=127.0.0.1`,
      )
      console.log(
        '  node bin/heroku-jobs.js ps      # or queues, dashboard, quiet worker.1, leaks, quarantine:add resize-image',
      )
      console.log('  heroku plugins:link . --no-install && heroku jobs:ps\n\nCtrl-C here ends the demo.\n')
    }
    for (let tick = 1; !isInterrupted && (stays || Date.now() - startedAt < FEED_MS); tick++) {
      const job = () => ({
        name: NAMES[Math.floor(Math.random() * NAMES.length)] ?? '',
        data: { ms: 200 + Math.random() * 800 },
      })
      if ((await queue.getWaitingCount()) < 50)
        totals.queued += (await queue.addBulk(Array.from({ length: 4 }, job))).length
      if (tick % (stays ? 100 : 20) === 0) await draw()
      await sleep(100)
    }
    const deadline = Date.now() + 15_000
    while ((await redis.scard('demo:done')) < totals.queued && Date.now() < deadline) await sleep(100)

    const done = await redis.scard('demo:done')
    const lost = totals.queued - done - (await waiting())
    const twice = (await redis.hvals('demo:runs')).filter((runs) => Number(runs) > 1).length
    const restarts = heroku.api.calls.filter(({ request }) => request.startsWith('DELETE')).length
    console.log(
      `\nJobs: ${totals.queued} queued, ${done} done, ${lost} lost, ${twice} run twice. Restarts: ${restarts}. R14s: ${totals.r14s}.`,
    )
    const found = await leakReport({ store, heroku: undefined, variables: heroku.config, say: console.log }, [])
    console.log(`\n$ heroku jobs:leaks\n${leakLines(found).join('\n')}`)
    process.exitCode = lost + twice > 0 ? 1 : 0
  } finally {
    store.close()
    await Promise.all([queue.close(), quarantined.close(), heroku.close()])
    redis.disconnect()
    await server.close()
  }
}

void main()
