// Ten jobs at a time, which between them keep LEAK_MB a second for as long as they run.
const { setTimeout: sleep } = require('node:timers/promises')
const { Worker } = require('bullmq')

const kept = []

async function work({ data }) {
  for (let ms = 0; ms < data.ms; ms += 250) {
    kept.push(Buffer.alloc(Math.round((process.env.LEAK_MB * 1024 * 1024) / 40), 1))
    await sleep(250)
  }
}

const worker = new Worker('work', work, { connection: { url: process.env.REDIS_URL }, concurrency: 10 })
if (process.env.HOW === 'guard') require('heroku-jobs').guard(worker)
