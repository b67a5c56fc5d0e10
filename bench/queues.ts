// `jobs:queues` on a million waiting jobs, and what its counts cost a worker.
import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { type JobsOptions, Queue } from 'bullmq'
import { formatBytes } from '../src/base/text.js'
import { type QueueRow, queueRows } from '../src/features/queue-health/commands/queues.js'
import { BIN, median, messageFrom, onStage, report, type Stage, spread } from './support.js'

const QUEUES = 100
const JOBS_EACH = 10_000

/** A quarter of the queues each: plain jobs, 5 priorities, 10,000 priorities, and delayed jobs that are due. */
function optionsFor(queue: number, job: number): JobsOptions {
  const delayed = { delay: 1000, timestamp: Date.now() - 60_000 }
  return [{}, { priority: 1 + (job % 5) }, { priority: 1 + job }, delayed][queue % 4] as JobsOptions
}

async function measure({ redis }: Stage, title: string, read: () => Promise<QueueRow[]>, jobs: number): Promise<void> {
  await redis.slowlog('RESET')
  const times: number[] = []
  while (times.length < 9) {
    const startedAt = performance.now()
    const waiting = (await read()).reduce((sum, row) => sum + (row.waiting ?? 0), 0)
    times.push(performance.now() - startedAt)
    if (waiting !== jobs) throw new Error(`${title} counted ${waiting} jobs`)
  }
  const slowestMs =
    Math.max(100, ...((await redis.slowlog('GET', 100_000)) as number[][]).map((one) => one[2] ?? 0)) / 1000
  report(title, `${spread(times, ' ms', 0)}; slowest Redis call ${slowestMs.toFixed(1)} ms`, [
    '1 s and 30 ms',
    median(times) < 1000 && slowestMs < 30,
  ])
}

export function queues(): Promise<void> {
  const settings = ['--slowlog-log-slower-than', '100', '--slowlog-max-len', '100000', '--appendonly', 'no']
  return onStage(
    {},
    async (stage) => {
      const { redis, fleet, heroku, start } = stage
      const names = Array.from({ length: QUEUES }, (_, index) => `queue-${index}`)
      for (const [index, name] of names.entries()) {
        const queue = new Queue(name, { connection: redis.setMaxListeners(1000) })
        await queue.pause()
        const jobOf = (_: unknown, n: number) => ({ name: `job-${n % 20}`, data: {}, opts: optionsFor(index, n) })
        await queue.addBulk(Array.from({ length: JOBS_EACH }, jobOf))
      }
      await messageFrom(start('many-queues.mjs', { QUEUES: names.join() }))
      await stage.registered(1)
      const all = QUEUES * JOBS_EACH
      await measure(stage, `${QUEUES} queues, a million jobs`, () => queueRows(fleet), all)
      await measure(stage, 'One of them by job name', () => queueRows(fleet, 'queue-1'), JOBS_EACH)
      const env = { HEROKU_HOST: heroku.api.url, HEROKU_API_KEY: heroku.api.token, HEROKU_APP: heroku.name }
      const command = async (): Promise<QueueRow[]> =>
        JSON.parse((await promisify(execFile)(process.execPath, [BIN, 'queues', '--json'], { env })).stdout)
      await measure(stage, 'The whole command, with its start-up', command, all)
    },
    settings,
  )
}

export async function countingCost(): Promise<void> {
  const { costs, bytes } = await onStage({}, ({ start }) =>
    messageFrom<{ costs: number[]; bytes: number[] }>(start('counting.cjs', {}, ['--expose-gc'])),
  )
  report('Counting a job', spread(costs, ' µs', 2), ['0.5 µs', median(costs) < 0.5])
  report('Heap kept after 100,000 and 1,000,000 job names', bytes.map(formatBytes).join(' and '))
}
