// How soon an order, a job's end and an R14 have their effect.
import { createServer } from 'node:http'
import { Queue } from 'bullmq'
import { asFrame } from '../simulator/logplex.js'
import { listenOnLoopback } from '../simulator/ports.js'
import { parseObject } from '../src/base/text.js'
import { sleep } from '../src/base/time.js'
import { logReceiver } from '../src/log-receiver/index.js'
import { quiet, resume } from '../src/operator/dynos/quiet.js'
import { eventually, median, onStage, preciseNow, report, type Stage, spread } from './support.js'

const SILENT = { info() {}, warn() {}, error() {} }
const PLAN = {
  processes: { worker: 'node bench/apps/timed.mjs' },
  quotaMb: 1024,
  config: { MAX_RSS: '180MB', JOBS_QUICK_RESTART_TIME: '0' },
}

/** When the worker next says that this has happened. */
function next({ heroku }: Stage, happened: string): Promise<number> {
  return new Promise((resolve) => {
    heroku.logs.on('line', function hear({ message }) {
      const said = parseObject<{ happened: string; at: number }>(message)
      if (said?.happened !== happened) return
      heroku.logs.off('line', hear)
      resolve(said.at)
    })
  })
}

async function repeat(stage: Stage, times: number, measure: () => Promise<number>): Promise<number[]> {
  const all: number[] = []
  while (all.length < times) {
    await eventually(() => stage.heroku.boots.filter(({ isAlive }) => isAlive).length === 1)
    await stage.registered(1)
    await sleep(300)
    all.push(await measure())
  }
  return all
}

export function latency(): Promise<void> {
  return onStage(PLAN, async (stage) => {
    const { heroku, fleet, server, redis } = stage
    await heroku.scale('worker', 1)
    const orders = await repeat(stage, 21, async () => {
      const [effect, sentAt] = [next(stage, 'quiet'), preciseNow()]
      await quiet(fleet, ['worker.1'], { timeoutMs: 5000, wait: true })
      await resume(fleet, ['worker.1'])
      return (await effect) - sentAt
    })
    report('jobs:quiet, from finding the dyno to its effect', spread(orders, ' ms'), ['50 ms', median(orders) < 50])

    // A short job crosses the limit itself, so its figure includes the collection and the decision.
    for (const [ms, which] of [
      [2000, 'a drained job'],
      [0, 'the job that crossed the limit'],
    ] as const) {
      const calls = await repeat(stage, 9, async () => {
        const [ended, dyno] = [next(stage, 'job ended'), heroku.dynos[0]]
        await new Queue('work', { connection: redis }).add('job', { leakMb: 150, ms })
        await dyno?.exited
        return (heroku.api.calls.findLast(({ request }) => request.startsWith('DELETE'))?.at ?? 0) - (await ended)
      })
      report(`End of ${which} to the API call`, spread(calls, ' ms'), ['100 ms', median(calls) < 100])
    }

    const receiver = logReceiver({ logSecret: 'secret', redisUrl: server.url, appName: heroku.name, logger: SILENT })
    const listening = createServer(receiver)
    const url = `http://127.0.0.1:${await listenOnLoopback(listening)}/drain`
    const alerts = await repeat(stage, 9, async () => {
      const [effect, dyno, sentAt] = [next(stage, 'draining'), heroku.dynos[0], preciseNow()]
      await fetch(url, {
        method: 'POST',
        headers: { Authorization: `Basic ${btoa('user:secret')}` },
        body: asFrame({
          at: new Date(),
          source: 'heroku',
          dyno: 'worker.1',
          message: 'Error R14 (Memory quota exceeded)',
        }),
      })
      await dyno?.exited
      return (await effect) - sentAt
    })
    listening.close()
    await receiver.close()
    report('R14 sent to the dyno quiet', spread(alerts, ' ms'), ['100 ms', median(alerts) < 100])
  })
}
