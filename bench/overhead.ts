// What the guard costs a BullMQ worker.
import type { ChildProcess } from 'node:child_process'
import { Queue } from 'bullmq'
import { MB } from '../src/base/text.js'
import { sleep } from '../src/base/time.js'
import { median, messageFrom, onStage, report, type Stage, spread } from './support.js'

const IDLE_MS = { toSettle: 15_000, measured: 240_000 }

async function worker({ start }: Stage, isGuarded: boolean, name = 'work'): Promise<ChildProcess> {
  const child = start('empty.mjs', { GUARD: isGuarded ? '1' : '', QUEUE: name }, ['--expose-gc'])
  await messageFrom(child)
  return child
}

/** Resolves with each worker's CPU time a job, in µs. The jobs are all queued first, and the workers then run at once. */
async function work(sides: [Queue, ChildProcess][], jobs: number): Promise<number[]> {
  for (const [queue, child] of sides) {
    await queue.pause()
    for (let n = 0; n < jobs; n += 5000) await queue.addBulk(Array(5000).fill({ name: 'empty', data: {} }))
    child.send({ jobs })
    await messageFrom(child)
  }
  const ends = sides.map(([queue, child]) => Promise.all([messageFrom<{ cpuUs: number }>(child), queue.resume()]))
  return (await Promise.all(ends)).map(([{ cpuUs }]) => cpuUs / jobs)
}

function memoryOf(child: ChildProcess): Promise<NodeJS.MemoryUsage> {
  child.send({})
  return messageFrom(child)
}

/** Each worker has a Redis of its own, whose INFO counts the commands inside scripts too. */
export async function idleCommands(): Promise<void> {
  const aMinute = (env: Record<string, string>, maxMemory = '0'): Promise<number> =>
    onStage(
      {},
      async ({ start, redis, fleet }) => {
        fleet.store.close()
        await messageFrom(start('empty.mjs', { QUEUE: 'work', MEMORY_AVAILABLE: '512', ...env }))
        const counted = async (afterMs: number): Promise<number> => {
          await sleep(afterMs)
          return Number(/total_commands_processed:(\d+)/.exec(await redis.info('stats'))?.[1])
        }
        const [before, after] = [await counted(IDLE_MS.toSettle), await counted(IDLE_MS.measured)]
        return ((after - before - 1) * 60_000) / IDLE_MS.measured
      },
      ['--maxmemory', maxMemory],
    )
  const [bare, ...guarded] = await Promise.all([
    aMinute({}),
    aMinute({ GUARD: '1' }),
    aMinute({ GUARD: '85%' }),
    aMinute({ GUARD: '85%' }, '25mb'),
  ])
  report('Redis commands a minute, idle BullMQ', bare.toFixed(0))
  for (const [index, what] of ['a size', 'MAX_RSS=85%', 'MAX_RSS=85% and a Redis of 25 MB'].entries()) {
    const added = (guarded[index] ?? 0) - bare
    report(`The guard adds, with ${what}`, added.toFixed(0), [bare.toFixed(0), added <= bare])
  }
}

async function footprint(stage: Stage): Promise<void> {
  const queue = new Queue('work', { connection: stage.redis })
  const clients = async (): Promise<number> =>
    String(await stage.redis.client('LIST'))
      .trim()
      .split('\n').length
  const measure = async (isGuarded: boolean): Promise<[rssMb: number, connections: number]> => {
    const child = await worker(stage, isGuarded)
    await work([[queue, child]], 5000)
    const result: [number, number] = [(await memoryOf(child)).rss / MB, await clients()]
    child.kill('SIGKILL')
    return result
  }
  const pairs: [number, number][] = []
  for (let pair = 0; pair < 21; pair++) {
    const [bare, guarded] = [await measure(false), await measure(true)]
    pairs.push([guarded[0] - bare[0], guarded[1] - bare[1]])
  }
  const added = pairs.map(([mb]) => mb)
  const connections = median(pairs.map(([, extra]) => extra))
  report('RSS added to a worker', spread(added, ' MB'), ['4 MB', median(added) <= 4])
  report('Extra Redis connections', String(connections), ['1', connections === 1])
}

export async function overhead(): Promise<void> {
  await onStage({}, footprint)
  const costs = await onStage({}, ({ start }) => messageFrom<number[]>(start('own-cost.mjs')))
  report('Our own cost a job', spread(costs, ' µs', 2), ['1 µs', median(costs) < 1])
}

export function millionJobs(): Promise<void> {
  return onStage({}, async (stage) => {
    const [queue, child] = [new Queue('work', { connection: stage.redis }), await worker(stage, true)]
    const readings: NodeJS.MemoryUsage[] = []
    for (let tenth = 0; tenth < 10; tenth++) {
      await work([[queue, child]], 100_000)
      readings.push(await memoryOf(child))
    }
    const [first, last] = [readings[0], readings[9]] as [NodeJS.MemoryUsage, NodeJS.MemoryUsage]
    const fromTo = (field: 'rss' | 'heapUsed'): string =>
      `${(first[field] / MB).toFixed(1)} to ${(last[field] / MB).toFixed(1)} MB`
    report('From job 100,000 to job 1,000,000', `heap ${fromTo('heapUsed')}, RSS ${fromTo('rss')}`, [
      'flat',
      last.heapUsed - first.heapUsed < MB,
    ])
  })
}
