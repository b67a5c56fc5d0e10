// A worker with many kinds of job. A job's data says what it keeps and how much garbage it makes.
import { setTimeout as sleep } from 'node:timers/promises'
import { Worker } from 'bullmq'
import { guard } from 'heroku-jobs'

const kept = []
const cache = new Map()

function allocate(kb, where) {
  if (where === 'buffers') return Buffer.alloc(kb * 1024, 1)
  // 121 doubles, with their headers and their slot, are a kilobyte.
  return Array.from({ length: kb }, () => new Array(121).fill(0.5))
}

async function work({ data }) {
  const scratch = allocate(data.garbageKb, data.garbageIn)
  await sleep(data.ms)
  if (data.keepKb) kept.push(allocate(data.keepKb, data.keepIn))
  if (data.cacheKey !== undefined) cache.set(data.cacheKey, allocate(50))
  return scratch.length
}

if (process.env.TIMER_KB) setInterval(() => kept.push(allocate(Number(process.env.TIMER_KB))), 50)
guard(
  new Worker('work', work, {
    connection: { url: process.env.REDIS_URL },
    concurrency: 25,
    removeOnComplete: { count: 0 },
  }),
)
