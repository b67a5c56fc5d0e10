// One way into the guard. As a worker, bare or guarded, it says how much CPU time its empty jobs take. As a source it adds them.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { createRequire } from 'node:module'
import { connect } from 'node:net'

const require = createRequire(import.meta.url)
const { WAY, QUEUE, REDIS_URL, POSTGRES_URL, PORT, GUARD, LARGE } = process.env
const CONCURRENCY = 25
const BULK = 1000
const data = LARGE ? { text: 'x'.repeat(5000) } : {}
const nameOf = (n) => (LARGE ? `report-${n % 1000}` : 'empty')
const bulk = (make) => Array.from({ length: BULK }, (_, n) => make(n))
const guard = (target) => GUARD && require('heroku-jobs').guard(target, { maxRss: '4GB' })

/** `work` starts a worker. `source` resolves with a function that adds `BULK` jobs. */
const WAYS = {
  BullMQ: {
    work(handler) {
      const options = { connection: { url: REDIS_URL }, concurrency: CONCURRENCY, removeOnComplete: { count: 0 } }
      guard(new (require('bullmq').Worker)(QUEUE, handler, options))
    },
    source() {
      const queue = new (require('bullmq').Queue)(QUEUE, { connection: { url: REDIS_URL } })
      return () => queue.addBulk(bulk((n) => ({ name: nameOf(n), data })))
    },
  },
  Bull: {
    work(handler) {
      const queue = new (require('bull'))(QUEUE, REDIS_URL)
      guard(queue)
      queue.process('*', CONCURRENCY, (_job) => handler())
    },
    source() {
      const queue = new (require('bull'))(QUEUE, REDIS_URL)
      return () => queue.addBulk(bulk((n) => ({ name: nameOf(n), data, opts: { removeOnComplete: true } })))
    },
  },
  'Bee-Queue': {
    work(handler) {
      const queue = new (require('bee-queue'))(QUEUE, {
        redis: { url: REDIS_URL },
        removeOnSuccess: true,
        getEvents: false,
      })
      guard(queue)
      queue.process(CONCURRENCY, (_job) => handler())
    },
    source() {
      const options = { redis: { url: REDIS_URL }, isWorker: false, storeJobs: false, getEvents: false }
      const queue = new (require('bee-queue'))(QUEUE, options)
      return () => queue.saveAll(bulk(() => queue.createJob(data)))
    },
  },
  'pg-boss': {
    async work(handler) {
      const boss = new (require('pg-boss'))(POSTGRES_URL)
      guard(boss)
      await boss.start()
      await boss.createQueue(QUEUE)
      await boss.work(QUEUE, { batchSize: 2500, pollingIntervalSeconds: 0.5 }, (jobs) => Promise.all(jobs.map(handler)))
    },
    async source() {
      const boss = await new (require('pg-boss'))(POSTGRES_URL).start()
      return () => boss.insert(bulk(() => ({ name: QUEUE, data })))
    },
  },
  'Graphile Worker': {
    async work(handler) {
      const { run, Logger } = require('graphile-worker')
      const options = {
        connectionString: POSTGRES_URL,
        concurrency: 8,
        logger: new Logger(() => () => {}),
        pollInterval: 100,
      }
      guard(await run({ ...options, taskList: { [QUEUE]: handler } }))
    },
    source() {
      const pool = new (require('pg').Pool)({ connectionString: POSTGRES_URL })
      return () => pool.query(`SELECT graphile_worker.add_job($1, $2) FROM generate_series(1, ${BULK})`, [QUEUE, data])
    },
  },
  HTTP: {
    async work(handler) {
      const server = createServer((_request, response) => handler().then(() => response.end('ok')))
      guard(server.listen(PORT, '127.0.0.1'))
      await once(server, 'listening')
    },
    source() {
      let [owed, sent] = [0, 0]
      const pathOf = (n) => (LARGE ? `/api/users/${n}/orders/${n * 7}?page=2` : '/')
      const idle = Array.from({ length: CONCURRENCY }, () => {
        const socket = connect(PORT, '127.0.0.1').on('data', () => ask(socket))
        return socket.on('error', () => {})
      })
      function ask(socket) {
        if (owed === 0) return idle.push(socket)
        owed--
        socket.write(`GET ${pathOf(sent++)} HTTP/1.1\r\nHost: localhost\r\n\r\n`)
      }
      return () => {
        owed += BULK
        for (const socket of idle.splice(0)) ask(socket)
      }
    },
  },
}

if (process.env.SOURCE) {
  const add = await WAYS[WAY].source()
  process.on('message', async (jobs) => {
    for (let n = 0; n < jobs; n += BULK) await add()
    process.send('added')
  })
} else {
  // Jobs wait here while the rest are added.
  let waiting = []
  let [left, reached] = []
  const count = async () => void (--left === 0 && reached())
  await WAYS[WAY].work(() => (waiting ? new Promise((go) => waiting.push(go)).then(count) : count()))
  process.on('message', async (jobs) => {
    const before = process.cpuUsage()
    await new Promise((resolve) => {
      ;[left, reached] = [jobs, resolve]
      for (const go of waiting) go()
      waiting = undefined
    })
    const { user, system } = process.cpuUsage(before)
    waiting = []
    process.send(user + system)
  })
}
process.send('ready')
