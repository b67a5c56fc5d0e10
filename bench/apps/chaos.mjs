// Notes each start and end of a job in a file, which no fault of Redis can touch. It leaks, to cause memory restarts.
import { appendFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { Worker } from 'bullmq'

const { env } = process
const kept = []

async function work({ id, name, data }) {
  appendFileSync(env.LEDGER, `start ${id}\n`)
  kept.push(Buffer.alloc(env.LEAK_KB * 1024, 1))
  await sleep(data.ms)
  if (name === 'poison') process.kill(process.pid, 'SIGKILL')
  appendFileSync(env.LEDGER, `end ${id}\n`)
}

// BullMQ's lock and stall check are sped up from 30 s, to fit the run.
const options = { concurrency: 25, lockDuration: 4000, stalledInterval: 1000, runRetryDelay: 250 }
const worker = new Worker('work', work, { connection: { url: env.REDIS_URL, retryStrategy: () => 100 }, ...options })
worker.on('error', () => {})

if (env.GUARD) (await import('heroku-jobs')).guard(worker)
// Bare BullMQ gets the shutdown that its own guide recommends.
else process.on('SIGTERM', () => worker.close().then(() => process.exit()))
