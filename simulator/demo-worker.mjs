// The demo's app. One of its three kinds of job leaks.
import { setTimeout as sleep } from 'node:timers/promises'
import { Worker } from 'bullmq'
import { guard } from 'heroku-jobs'
import { Redis } from 'ioredis'

const connection = new Redis(process.env.REDIS_URL, { maxRetriesPerRequest: null })
const forgotten = []

async function work(job) {
  await connection.hincrby('demo:runs', job.id, 1)
  if (job.name === 'resize-image') forgotten.push(Buffer.alloc(1.5 * 1024 * 1024, 1))
  await sleep(job.data.ms)
  await connection.sadd('demo:done', job.id)
}

const worker = new Worker(process.argv[2], work, { connection, concurrency: 10, removeOnComplete: { count: 0 } })
guard(worker)
