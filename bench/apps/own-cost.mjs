// Our part of a job's path, alone: BullMQ's two entry points on a real worker, with the parts that call Redis cut out.
import { Worker } from 'bullmq'
import { guard } from 'heroku-jobs'

class Offline extends Worker {
  async processJob(job, token) {
    return await this.callProcessJob(job, token)
  }
}

const make = () => new Offline('work', async () => {}, { connection: { url: process.env.REDIS_URL }, autorun: false })
const [bare, guarded] = [make(), make()]
await guard(guarded, { maxRss: '4GB' }).mayTakeJob()
const jobs = Array.from({ length: 120 }, (_, n) => ({
  id: '1',
  name: `job-${n}`,
  opts: {},
  timestamp: Date.now(),
  stalledCounter: 0,
  attemptsStarted: 1,
  attemptsMade: 0,
}))

async function microsecondsAJob(worker) {
  const startedAt = performance.now()
  for (let n = 0; n < 300_000; n++) await worker.processJob(jobs[n % 120], 'token')
  return (performance.now() - startedAt) / 300
}

const costs = []
for (let pair = 0; pair < 12; pair++) costs.push((await microsecondsAJob(guarded)) - (await microsecondsAJob(bare)))
process.send(costs.slice(1))
