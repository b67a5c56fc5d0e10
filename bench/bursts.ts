// Heavy jobs that peak together, on a dyno that is killed at 512 MB.
import { execFileSync } from 'node:child_process'
import { existsSync, mkdirSync } from 'node:fs'
import { join } from 'node:path'
import { Queue } from 'bullmq'
import { memoryByGroup } from '../simulator/dyno.js'
import { count, MB } from '../src/base/text.js'
import { every, sleep, steadyNow, until } from '../src/base/time.js'
import { sizeReport } from '../src/features/throttle/size.js'
import { CACHE, eventually, onStage, report, type Stage, seeded } from './support.js'

const FOLDER = join(CACHE, 'bursts')
const HEAVY = ['resize', 'export', 'convert']
const MOST_MS = 120_000
const PHOTO = `
const noise = { type: 'gaussian', mean: 128, sigma: 30 }
require('sharp')({ create: { width: 6000, height: 4000, channels: 3, background: '#888', noise } })
  .blur(2).jpeg({ progressive: true }).toFile('photo.jpg')`

type Jobs = { name: string; data: { waitMs?: number; size?: number } }[]

interface Result {
  ms: number
  kills: number
  restarts: number
  done: number
  failed: number
  peakBytes: number
}

const times = (n: number, name: string, data = {}): Jobs => Array.from({ length: n }, () => ({ name, data }))
const isChosen = (name: string): boolean => new RegExp(process.env.CASES ?? '').test(name)
const isClean = ({ kills, failed }: Result): boolean => kills + failed === 0

function install(): void {
  if (existsSync(join(FOLDER, 'photo.jpg'))) return
  mkdirSync(FOLDER, { recursive: true })
  execFileSync('npm', ['install', '--prefix', FOLDER, '--no-audit', '--no-fund', 'sharp@0.35', 'exceljs@4'])
  execFileSync(process.execPath, ['-e', PHOTO], { cwd: FOLDER })
}

function onDyno<Outcome>(how: string, concurrency: number, act: (stage: Stage) => Promise<Outcome>): Promise<Outcome> {
  const plan = {
    processes: { worker: 'node bench/apps/bursts.cjs' },
    size: 'private-S',
    quotaMb: 512,
    memoryLogMs: 40,
    coolOffMs: 100,
    config: { MAX_RSS: '85%', HOW: how, CONCURRENCY: String(concurrency), HEAVY: FOLDER },
  }
  return onStage(plan, async (stage) => {
    await stage.heroku.scale('worker', 1)
    await booted(stage, 0)
    return act(stage)
  })
}

/** `from` is a place in the log. */
async function booted({ heroku }: Stage, from: number): Promise<void> {
  await eventually(() => heroku.logs.lines.slice(from).some(({ message }) => message === 'ready'))
  await sleep(500)
}

/** It gives up after `mostKills`. */
async function burst({ heroku, redis }: Stage, jobs: Jobs, mostKills = 5): Promise<Result> {
  const queue = new Queue('work', { connection: redis })
  await queue.clean(0, 0, 'completed')
  const [boots, calls, lines] = [heroku.boots.length - 1, heroku.api.calls.length, heroku.logs.lines.length]
  const kills = (): number => heroku.boots.slice(boots).filter(({ exit }) => exit === 'SIGKILL').length
  let peakBytes = 0
  const timer = every(40, () => {
    peakBytes = Math.max(peakBytes, ...memoryByGroup(heroku.dynos.map(({ pid }) => pid)).values())
  })
  const startedAt = steadyNow()
  await queue.addBulk(jobs)
  const isOver = async (): Promise<boolean> =>
    kills() >= mostKills || (await queue.getJobCountByTypes('completed', 'failed')) >= jobs.length
  await until(isOver, { timeoutMs: MOST_MS, everyMs: 20 })
  const ms = steadyNow() - startedAt
  clearInterval(timer)
  for (const { message } of process.env.LOGS ? heroku.logs.lines.slice(lines) : []) console.log(message)
  const restarts = heroku.api.calls.slice(calls).filter(({ request }) => request.startsWith('DELETE')).length
  const [done, failed] = [await queue.getCompletedCount(), await queue.getFailedCount()]
  return { ms, kills: kills(), restarts, done, failed, peakBytes }
}

function inWords({ ms, kills, restarts, done, failed, peakBytes }: Result): string {
  const figures = [count(kills, 'kill'), count(restarts, 'restart'), `${failed} failed`]
  return `${done} done in ${(ms / 1000).toFixed(1)} s, ${figures.join(', ')}, peak ${Math.round(peakBytes / MB)} MB`
}

/** The quickest fixed concurrency with no kill. */
async function byHand(jobs: Jobs): Promise<{ concurrency: number; result: Result } | undefined> {
  let best: { concurrency: number; result: Result } | undefined
  for (let concurrency = 1; concurrency <= 10; concurrency++) {
    const result = await onDyno('bare', concurrency, (stage) => burst(stage, jobs, 1))
    if (!isClean(result) && concurrency > 1) break
    if (isClean(result) && result.ms < (best?.result.ms ?? Number.POSITIVE_INFINITY)) best = { concurrency, result }
  }
  return best
}

/** `judge` gets the first boot, a later one, and the time by hand. */
async function compare(
  name: string,
  jobs: Jobs,
  target: string,
  judge: (first: Result, later: Result, handMs: number) => boolean,
): Promise<void> {
  if (!isChosen(name)) return
  const hasOthers = !process.env.GUARD_ONLY
  for (const how of hasOthers ? ['bare', 'threshold'] : [])
    report(`${name}, ${how}`, inWords(await onDyno(how, 10, (stage) => burst(stage, jobs, 1))))
  const hand = hasOthers ? await byHand(jobs) : undefined
  if (hasOthers) report(`${name}, by hand`, hand ? `at ${hand.concurrency}: ${inWords(hand.result)}` : 'always killed')
  const [first, later] = await onDyno('guard', 10, async (stage) => {
    const one = await burst(stage, jobs)
    await sleep(1100)
    const from = stage.heroku.logs.lines.length
    await Promise.all(stage.heroku.dynos.map((dyno) => stage.heroku.restart(dyno)))
    await booted(stage, from)
    return [one, await burst(stage, jobs)] as const
  })
  const handMs = hand?.result.ms ?? Number.POSITIVE_INFINITY
  const ratio = ({ ms }: Result): string => (hand ? `, ${(ms / handMs).toFixed(2)} of by hand` : '')
  report(`${name}, guard, later boot`, inWords(later) + ratio(later))
  report(`${name}, guard, first boot`, inWords(first) + ratio(first), [target, judge(first, later, handMs)])
}

function daysMix(): Jobs {
  const random = seeded(1)
  const light = (n: number): Jobs =>
    Array.from({ length: n }, () => ({ name: 'mail', data: { waitMs: Math.round(100 + 200 * random()) } }))
  return [...light(200), ...times(8, 'convert'), ...light(200), ...times(8, 'export'), ...light(100)]
}

export async function bursts(): Promise<void> {
  install()
  const all = Array.from({ length: 10 }, () => HEAVY.flatMap((name) => times(1, name))).flat()
  for (const [name, jobs] of [...HEAVY.map((one) => [one, times(30, one)] as const), ['all three', all] as const])
    await compare(`30 at once, ${name}`, jobs, '0 kills, 1.3', (first, _, ms) => isClean(first) && first.ms <= 1.3 * ms)
  for (const name of HEAVY)
    await compare(
      `after a wait, ${name}`,
      times(30, name, { waitMs: 1000 }),
      '1 kill, then none',
      (first, later) => first.kills <= 1 && first.failed === 0 && isClean(later),
    )
  const random = seeded(2)
  const uneven = Array.from({ length: 60 }, () => (random() < 0.3 ? { name: 'convert', data: {} } : small()))
  await compare('small and large of one name', uneven, 'no later kill', (_, later) => isClean(later))
  await compare("a day's mix", daysMix(), '0 kills, 0.5', (first, _, ms) => isClean(first) && first.ms <= ms / 2)
  if (isChosen('light jobs')) await lightJobs()
  for (const name of HEAVY) if (isChosen(`size of ${name}`)) await size(name)
}

const small = (): Jobs[number] => ({ name: 'convert', data: { size: 0, waitMs: 200 } })

async function lightJobs(): Promise<void> {
  for (const [n, waitMs] of [
    [2000, 200],
    [100, 5000],
  ] as const)
    for (const how of ['bare', 'threshold', 'guard']) {
      const jobs = times(how === 'threshold' ? Math.min(n, 200) : n, 'mail', { waitMs })
      report(
        `light jobs of ${waitMs} ms, 100 at once, ${how}`,
        inWords(await onDyno(how, 100, (stage) => burst(stage, jobs))),
      )
    }
}

async function size(name: string): Promise<void> {
  const aloneBytes = await onDyno('bare', 1, async (stage) => {
    const restingBytes = Math.max(...memoryByGroup(stage.heroku.dynos.map(({ pid }) => pid)).values())
    return (await burst(stage, times(1, name))).peakBytes - restingBytes
  })
  const [told] = await onDyno('guard', 10, async (stage) => {
    await burst(stage, times(30, name))
    await sleep(1100)
    return sizeReport(stage.fleet)
  })
  const { peakBytes = 0, usualBytes = 0 } = told?.jobs[0] ?? {}
  const [alone, usual, peak] = [aloneBytes, usualBytes, peakBytes].map((bytes) => Math.round(bytes / MB))
  const isClose = Math.abs(peakBytes / aloneBytes - 1) <= 0.25
  report(`size of ${name}`, `${alone} MB alone; jobs:size says ${usual} usually, ${peak} at most`, [
    'within 25%',
    isClose,
  ])
}
