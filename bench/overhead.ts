// What the guard costs a BullMQ worker.
import type { ChildProcess } from 'node:child_process'
import { Queue } from 'bullmq'
import { MB } from '../src/base/text.js'
import { median, messageFrom, onStage, preciseNow, report, type Stage, spread } from './support.js'

const PAIRS = 81
const PAIRS_A_PROCESS = 9
const JOBS = 5000

async function worker({ start }: Stage, isGuarded: boolean, name = 'work'): Promise<ChildProcess> {
  const child = start('empty.mjs', { GUARD: isGuarded ? '1' : '', QUEUE: name }, ['--expose-gc'])
  await messageFrom(child)
  return child
}

/** Jobs a second. They are all queued before the worker may take one. */
async function rate(queue: Queue, child: ChildProcess, jobs: number): Promise<number> {
  await queue.pause()
  for (let n = 0; n < jobs; n += 5000) await queue.addBulk(Array(5000).fill({ name: 'empty', data: {} }))
  child.send({ jobs })
  await messageFrom(child)
  const startedAt = preciseNow()
  const [{ at }] = await Promise.all([messageFrom<{ at: number }>(child), queue.resume()])
  return (1000 * jobs) / (at - startedAt)
}

function memoryOf(child: ChildProcess): Promise<NodeJS.MemoryUsage> {
  child.send({})
  return messageFrom(child)
}

async function throughput(stage: Stage): Promise<void> {
  const ratios: number[] = []
  const rates: number[] = []
  for (let round = 0; round < PAIRS / PAIRS_A_PROCESS; round++) {
    // One process can be luckier than its twin for all its life, so new ones are started every few pairs.
    const sides = await Promise.all(
      [false, true].map(async (isGuarded) => ({
        queue: new Queue(`work-${round}-${isGuarded}`, { connection: stage.redis }),
        child: await worker(stage, isGuarded, `work-${round}-${isGuarded}`),
      })),
    )
    for (const { queue, child } of sides) await rate(queue, child, 3 * JOBS)
    for (let pair = 0; pair < PAIRS_A_PROCESS; pair++) {
      const measured = new Map<object, number>()
      for (const side of ratios.length % 2 ? sides.toReversed() : sides)
        measured.set(side, await rate(side.queue, side.child, JOBS))
      const [bare = 0, guarded = 0] = sides.map((side) => measured.get(side))
      ratios.push(guarded / bare)
      rates.push(bare)
    }
    for (const { child } of sides) child.kill('SIGKILL')
  }
  report('Empty jobs a second, bare BullMQ', spread(rates, '', 0))
  report('Throughput against bare BullMQ', spread(ratios, '×', 3), ['0.98×', median(ratios) >= 0.98])
}

async function footprint(stage: Stage): Promise<void> {
  const queue = new Queue('work', { connection: stage.redis })
  const clients = async (): Promise<number> =>
    String(await stage.redis.client('LIST'))
      .trim()
      .split('\n').length
  const measure = async (isGuarded: boolean): Promise<[rssMb: number, connections: number]> => {
    const child = await worker(stage, isGuarded)
    await rate(queue, child, 5000)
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
  report('RSS added to a worker', spread(added, ' MB'), ['5 MB', median(added) < 5])
  report('Extra Redis connections', String(connections), ['1', connections === 1])
}

export async function overhead(): Promise<void> {
  await onStage({}, throughput)
  await onStage({}, footprint)
  const costs = await onStage({}, ({ start }) => messageFrom<number[]>(start('own-cost.mjs')))
  report('Our own cost a job', spread(costs, ' µs', 2), ['1 µs', median(costs) < 1])
}

export function millionJobs(): Promise<void> {
  return onStage({}, async (stage) => {
    const [queue, child] = [new Queue('work', { connection: stage.redis }), await worker(stage, true)]
    const readings: NodeJS.MemoryUsage[] = []
    for (let tenth = 0; tenth < 10; tenth++) {
      await rate(queue, child, 100_000)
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
