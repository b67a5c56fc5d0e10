// Is the leaking job named, and is nobody else accused? Real workers, real collections, and the code of jobs:leaks.
import { Queue } from 'bullmq'
import { KB } from '../src/base/text.js'
import { type LeakReport, leakReport, watchForLeaks } from '../src/features/leaks/commands/leaks.js'
import { eventually, median, onStage, report, type Stage, seeded } from './support.js'

const NAMES = 120
/** About as many as the worker gets through. */
const JOBS_A_SECOND = 1200
const LEAK_KB = 50

export type Scenario = 'objects' | 'buffers' | 'nothing' | 'cache' | 'timer'

/** The heap is noisier than buffers, and its rarest job names need the longer watch. */
const SECONDS: Record<Scenario, number> = { objects: 60, nothing: 60, buffers: 25, cache: 25, timer: 25 }

export interface Trial {
  leaker: string
  found: LeakReport
  redisBytes: number
}

/** Frequencies follow Zipf's law. Ten names make 0.2 to 2 MB of garbage a job, and the rest up to 20 KB. */
function workload(seed: number, scenario: Scenario) {
  const random = seeded(seed)
  const pick = (n: number): number => Math.floor(random() * n)
  const decoys = new Set(Array.from({ length: 10 }, () => pick(NAMES)))
  const kinds = Array.from({ length: NAMES }, (_, rank) => ({
    weight: 1 / (rank + 1),
    garbageKb: decoys.has(rank) ? 200 + pick(1800) : pick(20),
    garbageIn: random() < 0.3 ? 'buffers' : 'objects',
  }))
  const leaker = scenario === 'cache' ? pick(10) : pick(NAMES)
  const total = kinds.reduce((sum, { weight }) => sum + weight, 0)
  const jobs = Array.from({ length: JOBS_A_SECOND * SECONDS[scenario] }, () => {
    let left = random() * total
    const rank = Math.max(
      0,
      kinds.findIndex(({ weight }) => {
        left -= weight
        return left <= 0
      }),
    )
    const keeps = {
      objects: { keepKb: LEAK_KB },
      buffers: { keepKb: LEAK_KB, keepIn: 'buffers' },
      cache: { cacheKey: pick(150) },
      nothing: {},
      timer: {},
    }
    return {
      name: `job-${rank}`,
      data: { ...kinds[rank], ms: 5 + pick(30), ...(rank === leaker ? keeps[scenario] : {}) },
    }
  })
  return { jobs, leaker: `job-${leaker}` }
}

async function ourRedisBytes({ redis }: Stage): Promise<number> {
  const sizes = await Promise.all(
    (await redis.keys('heroku-jobs:*')).map((key) => redis.memory('USAGE', key, 'SAMPLES', 0)),
  )
  return sizes.reduce<number>((sum, size) => sum + (size ?? 0), 0)
}

export function trial(
  seed: number,
  scenario: Scenario,
  isWatched: boolean,
  inspect?: (stage: Stage) => Promise<void>,
): Promise<Trial> {
  return onStage({}, async (stage) => {
    const { jobs, leaker } = workload(seed, scenario)
    const queue = new Queue('work', { connection: stage.redis })
    await queue.pause()
    for (let from = 0; from < jobs.length; from += 2000) await queue.addBulk(jobs.slice(from, from + 2000))
    stage.start('mixed.mjs', { TIMER_KB: scenario === 'timer' ? '100' : '' })
    await stage.registered(1)
    await queue.resume()
    if (isWatched) await watchForLeaks(stage.fleet, [], SECONDS[scenario] * 1000)
    else await eventually(async () => (await queue.count()) === 0, 500)
    const found = await leakReport(stage.fleet, [], { afterWatch: isWatched })
    await inspect?.(stage)
    return { leaker, found, redisBytes: await ourRedisBytes(stage) }
  })
}

async function trials(seeds: number, scenario: Scenario, isWatched: boolean): Promise<Trial[]> {
  const all: Trial[] = []
  for (let seed = 1; seed <= seeds; seed += 2)
    all.push(...(await Promise.all([seed, seed + 1].map((one) => trial(one, scenario, isWatched)))))
  return all
}

async function ranking(seeds: number, scenario: Scenario, isWatched: boolean): Promise<void> {
  const all = await trials(seeds, scenario, isWatched)
  const first = all.flatMap(({ leaker, found }) => (found.suspects[0]?.name === leaker ? found.suspects[0] : []))
  const errors = first.map(({ bytesPerJob }) => Math.abs(bytesPerJob / (LEAK_KB * KB) - 1) * 100)
  const wrong = all.filter(({ leaker, found }) => found.suspects.some(({ name }) => name !== leaker)).length
  const how = `${scenario}, ${isWatched ? 'watched' : 'always on'}`
  const evidence = `median ${median(all.map(({ found }) => found.windows))} windows, ${median(all.map(({ found }) => found.jobs))} jobs`
  report(
    `Leaker ranked first (${how})`,
    `${first.length} of ${seeds}; another accused in ${wrong}; ${evidence}`,
    isWatched ? ['19 of 20', first.length >= 19] : undefined,
  )
  if (first.length === 0) return
  const worst = Math.max(...errors)
  report(
    `Error in its size (${how})`,
    `median ${median(errors).toFixed(1)}%, worst ${worst.toFixed(1)}%`,
    isWatched ? ['25%', worst <= 25] : undefined,
  )
}

async function innocence(seeds: number, scenario: Scenario, isWatched: boolean): Promise<void> {
  const accused = (await trials(seeds, scenario, isWatched)).filter(({ found }) => found.suspects.length > 0).length
  const what = scenario === 'nothing' ? 'nothing leaks' : scenario === 'cache' ? 'a cache fills' : 'a timer leaks'
  report(`Accusations when ${what} (${isWatched ? 'watched' : 'always on'})`, `${accused} of ${seeds}`, [
    '0',
    accused === 0,
  ])
}

/** The history is written as after many hours, so that its cap is reached. */
function space(names: number): Promise<number> {
  return onStage({}, async (stage) => {
    await new Promise((done) => stage.start('many-names.mjs', { NAMES: String(names) }).once('message', done))
    return ourRedisBytes(stage)
  })
}

export const leaksInObjects = (): Promise<void> => ranking(20, 'objects', true)
export const leaksInBuffers = (): Promise<void> => ranking(20, 'buffers', true)
export const noLeak = (): Promise<void> => innocence(20, 'nothing', true)

export async function leaksMore(): Promise<void> {
  for (const scenario of ['cache', 'timer'] as const) await innocence(6, scenario, true)
  await ranking(2, 'objects', false)
}

export async function redisSpace(): Promise<void> {
  for (const names of [120, 100_000]) {
    const kb = (await space(names)) / KB
    report(`Redis space a process, ${names} job names`, `${kb.toFixed(0)} KB`, ['200 KB', kb < 200])
  }
}
