// Notes each step of a job in a file, which no fault of Redis can touch. It leaks, to cause memory restarts.
import { appendFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { Worker } from 'bullmq'

const { env } = process
const ours = env.GUARD ? await import('heroku-jobs') : undefined
const kept = []
const note = (step, id = '', item = '') => appendFileSync(env.LEDGER, `${step} ${process.pid} ${id} ${item}\n`)

async function doItems(job) {
  const point = await ours.checkpoint(job)
  for (let item = (point.cursor ?? 0) + 1; item <= job.data.items; item++) {
    await sleep(job.data.ms)
    note('item', job.id, item)
    await point.save(item)
  }
}

async function work(job) {
  note('start', job.id)
  kept.push(Buffer.alloc(env.LEAK_KB * 1024, 1))
  try {
    await (job.data.items ? doItems(job) : sleep(job.data.ms))
  } catch (error) {
    note('stop', job.id)
    throw error
  }
  if (job.name === 'poison') {
    note('dead')
    process.kill(process.pid, 'SIGKILL')
  }
  note('end', job.id)
}

// BullMQ's lock and stall check are sped up from 30 s, to fit the run.
const options = { concurrency: 25, lockDuration: Number(env.LOCK_MS), stalledInterval: 1000, runRetryDelay: 250 }
const worker = new Worker('work', work, { connection: { url: env.REDIS_URL, retryStrategy: () => 100 }, ...options })
worker.on('error', () => {})
process.on('exit', () => note('dead'))

if (ours) ours.guard(worker)
// Bare BullMQ gets the shutdown that its own guide recommends.
else process.on('SIGTERM', () => worker.close().then(() => process.exit()))
