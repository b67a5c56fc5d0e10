// One guarded worker for each of the queues in QUEUES.
import { Worker } from 'bullmq'
import { guard } from 'heroku-jobs'
import { Redis } from 'ioredis'

const connection = new Redis(process.env.REDIS_URL, { maxRetriesPerRequest: null }).setMaxListeners(1000)
const workers = process.env.QUEUES.split(',').map((name) => new Worker(name, async () => {}, { connection }))
for (const worker of workers) guard(worker)
await Promise.all(workers.map((worker) => worker.waitUntilReady()))
// Until each has moved its delayed jobs that are due, and is registered.
setTimeout(() => process.send?.('ready'), 10_000)
