// How long it takes to load the package and guard a worker, and what that has loaded once a job has run.
const { statSync } = require('node:fs')
const { Queue, Worker } = require('bullmq')

// A worker with a parent to talk to would look for throng.
const send = process.send.bind(process)
process.send = undefined

const options = { connection: { url: process.env.REDIS_URL } }
const worker = new Worker('work', async () => {}, options)
const startedAt = performance.now()
const { guard } = require('heroku-jobs')
const requireMs = performance.now() - startedAt
guard(worker, { maxRss: '1GB' })
// The guard starts on the next tick.
process.nextTick(async () => {
  const guardMs = performance.now() - startedAt
  await new Queue('work', options).add('job', {})
  setTimeout(() => {
    const files = Object.keys(require.cache).filter(
      (file) => /\/dist\/src\//.test(file) && !/node_modules\/(?!heroku-jobs)/.test(file),
    )
    send({ requireMs, guardMs, files, bytes: files.reduce((sum, file) => sum + statSync(file).size, 0) })
  }, Number(process.env.WAIT_MS))
})
