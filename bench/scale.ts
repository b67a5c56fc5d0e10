// Commands on 100 and on 1,000 processes, and on 100,000 dead jobs.
import { Queue, Worker } from 'bullmq'
import { ROUTES } from '../simulator/routes.js'
import { registerQueues } from '../src/core/fleet/queues.js'
import { listJobs } from '../src/features/failed-jobs/sets.js'
import { processRows } from '../src/operator/dynos/ps.js'
import { quiet, resume } from '../src/operator/dynos/quiet.js'
import { rollingRestart } from '../src/operator/dynos/rolling-restart.js'
import { eventually, median, messageFrom, onStage, report, type Stage, spread } from './support.js'

const WAITING = { timeoutMs: 60_000 }

async function commandsIn({ redis }: Stage): Promise<number> {
  return Number(/total_commands_processed:(\d+)/.exec(await redis.info('stats'))?.[1])
}

async function timed(
  stage: Stage,
  size: number,
  name: string,
  act: () => Promise<number>,
  reset?: () => Promise<unknown>,
): Promise<void> {
  const [times, commands]: [number[], number[]] = [[], []]
  while (times.length < 7) {
    const [before, startedAt] = [await commandsIn(stage), performance.now()]
    if ((await act()) !== size) throw new Error(`${name} missed some processes`)
    times.push(performance.now() - startedAt)
    commands.push((await commandsIn(stage)) - before)
    await reset?.()
  }
  report(
    `${name}, ${size} processes`,
    `${spread(times, ' ms', 0)}, ${(median(commands) / size).toFixed(1)} Redis commands a process`,
    ['1 s', median(times) < 1000],
  )
}

function fleetOf(size: number): Promise<void> {
  return onStage({}, async (stage) => {
    const { heroku, fleet } = stage
    const names = Array.from({ length: size }, (_, index) => `worker.${index + 1}`)
    const standIns = stage.start('stand-ins.cjs')
    // The simulator keeps its tokens, pages and rate limit. Its dynos are the stand-ins.
    const listed = names.map((name) => ({
      id: name,
      name,
      type: 'worker',
      state: 'up',
      created_at: '2020-01-01T00:00:00Z',
    }))
    heroku.api.routes = {
      ...ROUTES,
      'GET /apps/:app/dynos': () => [200, listed],
      'GET /apps/:app/formation': () => [200, [{ type: 'worker', quantity: size, size: 'Standard-1X' }]],
      'DELETE /apps/:app/dynos/:id': (_, { id }) => {
        standIns.send({ restart: id })
        return [202, {}]
      },
    }
    standIns.send({ start: names })
    await messageFrom(standIns)

    await timed(
      stage,
      size,
      'jobs:ps',
      async () => (await processRows(fleet, [])).filter(({ state }) => state === 'working').length,
    )
    const quietAll = async (): Promise<number> =>
      (await quiet(fleet, ['worker'], { ...WAITING, wait: true })).filter(({ outcome }) => outcome === 'quiet').length
    await timed(stage, size, 'jobs:quiet', quietAll, () => resume(fleet, ['worker']))

    const [callsBefore, startedAt] = [heroku.api.calls.length, performance.now()]
    const restarted = (await rollingRestart(fleet, ['worker'], { ...WAITING, batch: size / 10 })).filter(
      ({ outcome }) => outcome === 'restarted',
    ).length
    const calls = heroku.api.calls.slice(callsBefore)
    const refused = calls.filter(({ status }) => status === 429).length
    const figure = `${restarted} restarted in ${((performance.now() - startedAt) / 1000).toFixed(1)} s, ${calls.length} API calls, ${refused} refused`
    report(`jobs:restart in tenths, ${size} processes`, figure, ['inside 4,500', restarted === size && refused === 0])
  })
}

export async function scale(): Promise<void> {
  for (const size of [100, 1000]) await fleetOf(size)
}

export function deadSet(): Promise<void> {
  return onStage({}, async ({ redis, fleet, server }) => {
    const queue = new Queue('work', { connection: redis })
    for (let n = 0; n < 20; n++) await queue.addBulk(Array(5000).fill({ name: 'job', data: {} }))
    const failing = new Worker('work', () => Promise.reject(new Error('no')), {
      connection: { url: server.url },
      concurrency: 100,
    })
    await eventually(async () => (await queue.getFailedCount()) === 100_000, 500)
    await failing.close()
    await registerQueues(fleet.store, [{ library: 'bullmq', name: 'work', prefix: 'bull' }])
    await redis.multi().config('SET', 'slowlog-log-slower-than', 1000).config('SET', 'slowlog-max-len', 10_000).exec()
    await redis.slowlog('RESET')
    const startedAt = performance.now()
    const jobs = await listJobs(fleet, 'dead', {}, Number.POSITIVE_INFINITY)
    const slowestMs =
      Math.max(1000, ...((await redis.slowlog('GET', 10_000)) as number[][]).map((entry) => entry[2] ?? 0)) / 1000
    report(
      'jobs:dead, every job',
      `${jobs.length} in ${((performance.now() - startedAt) / 1000).toFixed(1)} s; no Redis call took over ${slowestMs.toFixed(1)} ms`,
    )
  })
}
