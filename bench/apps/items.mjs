// One long job, with a checkpoint or without. It prints each item that it has done.
import { writeSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { Worker } from 'bullmq'
import { checkpoint, guard } from 'heroku-jobs'

const { env } = process
const say = (line) => writeSync(1, `${line}\n`)

async function saveCosts(point, cursorOf) {
  const costs = []
  for (let round = 0; round < 12; round++) {
    const startedAt = performance.now()
    for (let n = 0; n < 300_000; n++) await point.save(cursorOf(n))
    costs.push((performance.now() - startedAt) / 300)
  }
  return costs.slice(1)
}

async function work(job) {
  say('started')
  const point = env.CHECKPOINT ? await checkpoint(job) : undefined
  if (job.name === 'saves') {
    const kinds = { number: (n) => n, string: (n) => `user-${n}`, object: (n) => ({ page: n, id: 17 }) }
    const costs = {}
    for (const [kind, cursorOf] of Object.entries(kinds)) costs[kind] = await saveCosts(point, cursorOf)
    return costs
  }
  for (let item = (point?.cursor ?? 0) + 1; item <= job.data.items; item++) {
    await sleep(job.data.ms)
    say(`item ${item}`)
    await point?.save(item)
  }
}

const worker = new Worker('work', work, { connection: { url: env.REDIS_URL } })
if (!env.BARE) guard(worker)
await worker.waitUntilReady()
say('up')
