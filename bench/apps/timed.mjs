// A guarded worker that prints when things happen, on a clock that the benchmark shares.
import { setTimeout as sleep } from 'node:timers/promises'
import { Worker } from 'bullmq'
import { guard } from 'heroku-jobs'

const kept = []
const tell = (happened) => console.log(JSON.stringify({ happened, at: performance.timeOrigin + performance.now() }))

async function work({ data }) {
  kept.push(Buffer.alloc(data.leakMb * 1024 * 1024, 1))
  await sleep(data.ms)
  tell('job ended')
}

guard(new Worker('work', work, { connection: { url: process.env.REDIS_URL } })).on('state', ({ state }) => tell(state))
