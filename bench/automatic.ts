// What a process does with no command: whom its first restart names, whom it leaves alone, and what that costs.
import { KB, MB, parseObject } from '../src/base/text.js'
import { sleep, until } from '../src/base/time.js'
import { type FleetEvent, readEvents } from '../src/core/fleet/events.js'
import { listProcesses } from '../src/core/fleet/registry.js'
import { leakReport } from '../src/features/leaks/commands/leaks.js'
import { forEachSeed, has, isLineOf, SEEDS, withTraffic } from './shapes.js'
import { report, type Stage, spread } from './support.js'
import { trafficFor } from './traffic.js'

const linesOf = <Line>({ heroku }: Stage, event: string): Line[] =>
  heroku.logs.lines.flatMap(
    ({ message }) => (message.includes(`"event":"${event}"`) && parseObject<Line>(message)) || [],
  )

/** Enough of each of the leaker's jobs to keep this much in that time. */
function kbFor(seed: number, bytes: number, seconds: number): number {
  return Math.round(bytes / KB / (seconds * 30 * trafficFor({ app: 'bullmq' }, seed, true).share))
}

/** The leak is sized to take the worker from about 100 MB to its limit in 100 s. */
export async function automatic(app: 'bullmq' | 'express'): Promise<void> {
  const all = await forEachSeed((seed) => {
    const kb = kbFor(seed, 185 * MB, 100)
    const row = { app, act: 'listener', data: { kb }, env: { MAX_RSS: '300MB' } }
    const traffic = trafficFor(row, seed, true)
    return withTraffic(row, traffic, async ({ fleet }) => {
      const [{ startedAt = 0 } = {}] = await listProcesses(fleet.store)
      let restart: FleetEvent | undefined
      const hasRestarted = async (): Promise<boolean> => {
        restart = (await readEvents(fleet.store)).findLast(({ kind }) => kind === 'restart')
        return restart !== undefined
      }
      await until(hasRestarted, { timeoutMs: 300_000, everyMs: 1000 })
      const isRight = has(restart, { suspect: traffic.leaker.name, queue: traffic.leaker.queue })
      return {
        isRight: isRight && isLineOf(row.act, restart?.line),
        isWrong: !isRight && restart?.suspect !== undefined,
        seconds: ((restart?.at ?? Number.NaN) - startedAt) / 1000,
      }
    })
  })
  const right = all.filter(({ isRight }) => isRight).length
  report(
    'The first restart has the job and the line',
    `${right} of ${SEEDS}; a wrong name in ${all.filter(({ isWrong }) => isWrong).length}; after ${spread(
      all.map(({ seconds }) => seconds),
      ' s',
      0,
    )}`,
    ['9 of 10', right >= 0.9 * SEEDS],
  )
}

/** Half of the seeds are steady. In the others a cache of 100 MB fills in 35 s. */
export async function automaticInnocents(): Promise<void> {
  const all = await forEachSeed((seed) => {
    const hasCache = seed % 2 === 0
    const kb = kbFor(seed, 100 * MB, 35)
    const data = { kb, entries: Math.round((100 * MB) / KB / kb) }
    const row = { app: 'bullmq', act: hasCache ? 'filling' : 'listener', data, env: { MAX_RSS: '350MB' } }
    return withTraffic(row, trafficFor(row, seed, false), async (stage) => {
      await sleep(150_000)
      const { suspects } = await leakReport(stage.fleet, [])
      return { hasCache, hasWatched: linesOf(stage, 'leak-watch').length > 0, isAccused: suspects.length > 0 }
    })
  }, SEEDS)
  const [steady, caches] = [all.filter((one) => !one.hasCache), all.filter((one) => one.hasCache)]
  const [watched, accused] = [
    steady.filter((one) => one.hasWatched).length,
    caches.filter((one) => one.isAccused).length,
  ]
  report('Steady workers that began a watch', `${watched} of ${steady.length}`, ['0', watched === 0])
  report('Caches still accused once they are full', `${accused} of ${caches.length}`, ['0', accused === 0])
}

interface Second {
  time: number
  busy: number
  longestMs: number
}

/** A timer's leak, so that the watch never ends. The twin, beside it, has the watch off. */
export async function watchCost(): Promise<void> {
  for (const [app, heapMb] of [
    ['bullmq', 0],
    ['express', 0],
    ['express', 100],
  ] as const) {
    const run = (JOBS_LEAK_WATCH: string) => {
      const env = {
        JOBS_LEAK_WATCH,
        MAX_RSS: `${330 + 1.5 * heapMb}MB`,
        TIMER_KB: '250',
        BOOT_KB: String(heapMb * KB),
        REPORT_LOAD: '1',
      }
      return withTraffic({ app, env }, trafficFor({ app }, 101, false), async (stage) => {
        await sleep(65_000)
        return {
          seconds: linesOf<Second>(stage, 'load'),
          since: linesOf<Second>(stage, 'leak-watch')[0]?.time ?? Number.NaN,
        }
      })
    }
    const [on, off] = await Promise.all([run('on'), run('off')])
    const [watched = [], bare = []] = [on, off].map(({ seconds }) => seconds.filter(({ time }) => time > on.since))
    const busy = (seconds: Second[]): number => (100 * seconds.reduce((sum, one) => sum + one.busy, 0)) / seconds.length
    const longest = (seconds: Second[]): string => Math.max(...seconds.map((one) => one.longestMs)).toFixed(0)
    const added = busy(watched) - busy(bare)
    report(
      `Time added by a watch: ${app}, ${heapMb} MB of objects`,
      `${added.toFixed(1)}% over ${watched.length} s; longest pause ${longest(watched)} ms (with no watch ${longest(bare)})`,
      ['5%', added <= 5],
    )
  }
}
