// A long job through deploys, the cost of a save, and a killed job's next run.
import { Queue } from 'bullmq'
import { sleep } from '../src/base/time.js'
import { APART, BIN, eventually, median, onStage, report, type Stage, spread } from './support.js'

const APP = 'bench/apps/items.mjs'
const JOB = { items: 10_000, ms: 5 }
const DEPLOYS = { count: 20, everyMs: 2000 }

const linesOf = ({ heroku }: Stage, start: string): string[] =>
  heroku.logs.lines.flatMap(({ message }) => (message.startsWith(start) ? message : []))

/** When it was first seen that many times. */
async function timeOf(stage: Stage, line: string, times: number): Promise<number> {
  await eventually(() => linesOf(stage, line).length >= times, 5)
  return performance.now()
}

export async function deploys(): Promise<void> {
  for (const CHECKPOINT of ['1', '']) {
    // The job is to outlast the shutdown timeout, as an hour's job does Heroku's.
    const plan = { processes: { worker: `node ${APP}` }, config: { CHECKPOINT, JOBS_SHUTDOWN_TIMEOUT: '1' } }
    await onStage(plan, async (stage) => {
      const { heroku, redis } = stage
      const job = await new Queue('work', { connection: redis }).add('items', JOB)
      await heroku.scale('worker', 1)
      const exitsMs: number[] = []
      for (let n = 1; n <= DEPLOYS.count; n++) {
        await timeOf(stage, 'up', n)
        await sleep(DEPLOYS.everyMs)
        // The replacement boots afterwards, since on Heroku it would not share this machine's cores.
        const [old, signalledAt] = [heroku.dynos[0], performance.now()]
        await heroku.scale('worker', 0)
        await old?.exited
        exitsMs.push(performance.now() - signalledAt)
        heroku.release++
        await heroku.scale('worker', 1)
      }
      await eventually(async () => /completed|failed/.test(await job.getState()), 250)
      const [state, items] = [await job.getState(), linesOf(stage, 'item')]
      const twice = items.length - new Set(items).size
      const figure = `${state} after ${linesOf(stage, 'started').length} runs: ${new Set(items).size} items done, ${twice} repeats`
      const measure = `${JOB.items} items through ${DEPLOYS.count} deploys, ${CHECKPOINT ? 'with a' : 'with no'} checkpoint`
      if (!CHECKPOINT) return report(measure, figure)
      report(measure, figure, ['finishes, 0 twice', state === 'completed' && twice === 0 && items.length === JOB.items])
      report('SIGTERM to exit', spread(exitsMs, ' ms', 0), ['one item and 200 ms', median(exitsMs) < JOB.ms + 200])
    })
  }
}

export function saves(): Promise<void> {
  return onStage({ processes: { worker: `node ${APP}` }, config: { CHECKPOINT: '1' } }, async ({ heroku, redis }) => {
    const queue = new Queue('work', { connection: redis })
    const job = await queue.add('saves', {})
    await heroku.scale('worker', 1)
    await eventually(() => job.isCompleted(), 1000)
    const costs: Record<string, number[]> = (await queue.getJob(job.id ?? ''))?.returnvalue
    for (const [kind, all] of Object.entries(costs))
      report(`An awaited save (${kind})`, spread(all, ' µs', 2), ['1 µs', median(all) < 1])
  })
}

export async function killed(): Promise<void> {
  const ways = {
    'guarded, in the next boot': { command: `${APART} node ${APP}`, runs: 9, BARE: '' },
    "guarded, in the manager's next child": { command: `node ${BIN} run ${APP}`, runs: 9, BARE: '' },
    'bare BullMQ': { command: `node ${APP}`, runs: 3, BARE: '1' },
  }
  for (const [way, { command, runs, BARE }] of Object.entries(ways)) {
    const delays: number[] = []
    for (let run = 0; run < runs; run++) {
      await onStage({ processes: { worker: command }, config: { BARE } }, async (stage) => {
        await new Queue('work', { connection: stage.redis }).add('items', { items: 1, ms: 3_600_000 })
        await stage.heroku.scale('worker', 1)
        await timeOf(stage, 'started', 1)
        await sleep(1000)
        const boot = stage.heroku.logs.lines.find(({ message }) => message.includes('"event":"boot"'))
        process.kill(boot ? JSON.parse(boot.message).pid : stage.heroku.dynos[0]?.pid, 'SIGKILL')
        const upAt = await timeOf(stage, 'up', 2)
        delays.push(((await timeOf(stage, 'started', 2)) - upAt) / 1000)
      })
    }
    report(`A killed job's next run, ${way}`, spread(delays, ' s', 2), BARE ? undefined : ['3 s', median(delays) < 3])
  }
}
