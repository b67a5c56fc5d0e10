// What it costs to read the memory of 20 child processes.
import { Queue } from 'bullmq'
import { sleep } from '../src/base/time.js'
import { median, messageFrom, onStage, report, type Stage, spread } from './support.js'

const PAIRS = 3
const WARM_UP_MS = 15_000
const WATCH_MS = 60_000

/** Per cent of a core. Each job's end asks for a reading. */
async function cpuShare({ start, redis }: Stage, isGuarded: boolean, jobsASecond: number): Promise<number> {
  const queue = new Queue(`work-${isGuarded}`, { connection: redis })
  const child = start('parent.mjs', { GUARD: isGuarded ? '1' : '', QUEUE: queue.name })
  await messageFrom(child)
  const feeding = jobsASecond ? setInterval(() => void queue.add('empty', {}), 1000 / jobsASecond) : undefined
  const usedMsAfter = async (ms: number): Promise<number> => {
    await sleep(ms)
    child.send({})
    const { user, system } = await messageFrom<NodeJS.CpuUsage>(child)
    return (user + system) / 1000
  }
  const [before, after] = [await usedMsAfter(WARM_UP_MS), await usedMsAfter(WATCH_MS)]
  clearInterval(feeding)
  child.kill('SIGKILL')
  return (100 * (after - before)) / WATCH_MS
}

export async function children(): Promise<void> {
  for (const jobsASecond of [0, 10]) {
    const added: number[] = []
    for (let pair = 0; pair < PAIRS; pair++) {
      const [bare = 0, guarded = 0] = await onStage({}, (stage) =>
        Promise.all([false, true].map((isGuarded) => cpuShare(stage, isGuarded, jobsASecond))),
      )
      added.push(guarded - bare)
    }
    const measure = `CPU added with 20 children, at ${jobsASecond} jobs a second`
    report(measure, spread(added, '% of a core', 2), ['0.5%', median(added) < 0.5])
  }
}
