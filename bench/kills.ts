// Eight dynos that leak in step, where a dyno is killed at its quota.
import { Queue } from 'bullmq'
import { memoryByGroup } from '../simulator/dyno.js'
import { MB } from '../src/base/text.js'
import { every, sleep } from '../src/base/time.js'
import { onStage, report, seeded } from './support.js'

const DYNOS = 8
const RUN_MS = 90_000

export async function kills(): Promise<void> {
  for (const leakMb of [8, 16]) for (const how of ['guard', 'bare']) await trial(how, leakMb)
}

function trial(how: string, leakMb: number): Promise<void> {
  const plan = {
    processes: { worker: 'node bench/apps/in-step.cjs' },
    size: 'private-S',
    quotaMb: 512,
    bootMs: 5000,
    memoryLogMs: 250,
    config: { MAX_RSS: '85%', HOW: how, LEAK_MB: String(leakMb) },
  }
  return onStage(plan, async ({ heroku, redis }) => {
    const random = seeded(1)
    const queue = new Queue('work', { connection: redis })
    await queue.addBulk(Array.from({ length: 5000 }, () => ({ name: 'job', data: { ms: 2000 + 2000 * random() } })))
    await heroku.scale('worker', DYNOS)
    let peak = 0
    const timer = every(250, () => {
      peak = Math.max(peak, ...memoryByGroup(heroku.dynos.map(({ pid }) => pid)).values())
    })
    await sleep(RUN_MS)
    clearInterval(timer)
    const killed = heroku.boots.filter(({ exit }) => exit === 'SIGKILL').length
    const restarts = heroku.api.calls.filter(({ request }) => request.startsWith('DELETE')).length
    report(
      `${DYNOS} dynos at ${leakMb} MB a second each, ${how}`,
      `${killed} kills, ${restarts} restarts, peak ${Math.round(peak / MB)} MB, ${await queue.getCompletedCount()} jobs done`,
      how === 'guard' ? ['0 kills', killed === 0] : undefined,
    )
  })
}
