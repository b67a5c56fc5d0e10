// POST /jobs/mail or /jobs/thumbnail adds a job.
import { createServer } from 'node:http'
import { Queue } from 'bullmq'
import { guard, retries } from 'heroku-jobs'
import { connection } from './connection.mjs'

const queue = new Queue('work', { connection, defaultJobOptions: { ...retries(), removeOnComplete: 100 } })

const server = createServer(async ({ method, url }, response) => {
  const name = method === 'POST' && /^\/jobs\/(mail|thumbnail)$/.exec(url)?.[1]
  if (!name) return response.writeHead(404).end('POST /jobs/mail or /jobs/thumbnail\n')
  const job = await queue.add(name, {})
  response.writeHead(202).end(`Added job ${job.id}\n`)
})

guard(server, { onShutdown: () => queue.close() })
server.listen(process.env.PORT ?? 3000, process.env.HOST)
