// A guarded worker with 20 child processes. It reports the CPU time that it has used, all threads together.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { Worker } from 'bullmq'
import { guard } from 'heroku-jobs'

const { env } = process
const script = "globalThis.kept = Buffer.alloc(30e6, 1); console.log(); process.stdin.on('end', process.exit).resume()"
for (let n = 0; n < 20; n++) await once(spawn(process.execPath, ['-e', script]).stdout, 'data')

const worker = new Worker(env.QUEUE, async () => {}, { connection: { url: env.REDIS_URL } })
if (env.GUARD) guard(worker, { maxRss: '85%', memoryAvailable: 8192 })
process.on('message', () => process.send(process.cpuUsage()))
process.send({})
