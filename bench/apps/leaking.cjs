// Jobs of two to four seconds that each keep LEAK_MB. It drains on a signal, as a careful BullMQ app does.
const { setTimeout: sleep } = require('node:timers/promises')
const { Worker } = require('bullmq')
const { Redis } = require('ioredis')

const connection = new Redis(process.env.REDIS_URL, { maxRetriesPerRequest: null })
const kept = []

async function work({ id, data }) {
  await connection.hincrby('bench:starts', id, 1)
  kept.push(Buffer.alloc(process.env.LEAK_MB * 1024 * 1024, 1))
  await sleep(data.ms)
  await connection.multi().hincrby('bench:ends', id, 1).rpush('bench:ended', `${Date.now()} ${data.ms}`).exec()
}

const worker = new Worker('work', work, { connection, concurrency: 10 })
if (process.env.HOW === 'guard') require('heroku-jobs').guard(worker)
else if (process.env.HOW !== 'run')
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => worker.close().then(() => process.exit()))

let peak = 0
setInterval(() => {
  if (process.memoryUsage.rss() <= peak) return
  peak = process.memoryUsage.rss()
  connection.zadd('bench:peak', 'GT', peak, 'rss')
}, 100).unref()
