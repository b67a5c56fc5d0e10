// Works empty jobs, bare or guarded, and says how fast, and with how much memory.
import { Worker } from 'bullmq'

const options = { connection: { url: process.env.REDIS_URL }, concurrency: 25, removeOnComplete: { count: 0 } }
let done = 0
let goal
const worker = new Worker(process.env.QUEUE, async () => void (++done === goal?.jobs && goal.reached()), options)
if (process.env.GUARD) (await import('heroku-jobs')).guard(worker, { maxRss: '4GB' })

process.on('message', async ({ jobs }) => {
  if (jobs) {
    done = 0
    await new Promise((reached) => {
      goal = { jobs, reached }
      process.send('waiting')
    })
    return process.send({ at: performance.timeOrigin + performance.now() })
  }
  for (const _ of [1, 2, 3]) globalThis.gc()
  setTimeout(() => process.send(process.memoryUsage()), 200)
})
await worker.waitUntilReady()
process.send('ready')
