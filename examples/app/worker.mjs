// Nothing here mentions heroku-jobs: `heroku-jobs run` in the Procfile finds the worker and guards it.
import { setTimeout as sleep } from 'node:timers/promises'
import { Worker } from 'bullmq'
import { connection } from './connection.mjs'

const neverEmptied = []

async function work({ name, id }) {
  if (name === 'thumbnail') neverEmptied.push(Buffer.alloc(5 * 1024 * 1024, 1))
  await sleep(500)
  console.log(`Finished ${name} ${id}`)
}

new Worker('work', work, { connection, concurrency: 5 })
