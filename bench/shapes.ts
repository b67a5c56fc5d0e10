// Is the leak named in apps of many shapes? Seeds up to 200 were for tuning: see docs/internals/benchmarks.md.
import { execFileSync } from 'node:child_process'
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { sleep } from '../src/base/time.js'
import type { Suspect } from '../src/features/leaks/analysis/findings.js'
import { type LeakReport, leakReport, watchForLeaks } from '../src/features/leaks/commands/leaks.js'
import { listHistories, readChunks } from '../src/features/leaks/redis.js'
import { APART, CACHE, onStage, report, type Stage } from './support.js'
import { type Shape, type Traffic, trafficFor } from './traffic.js'

const FIRST_SEED = Number(process.env.FIRST_SEED ?? 201)
export const SEEDS = Number(process.env.SEEDS ?? 10)
const AT_ONCE = 5
const WARM_UP_MS = 3000
const ADD_ONS = join(CACHE, 'add-ons')
const WORK = 'test/fixtures/shapes/work.cjs'

interface Row extends Shape {
  seconds?: number
  env?: Record<string, string>
  /** In place of the fixture's app. */
  command?: string
  /** Besides the name and the queue. */
  says?: Partial<Suspect>
  /** The byte counts can tell only where it grows. */
  isUnnamed?: boolean
}

const SHAPES: Record<string, Row> = {
  queues: { app: 'bullmq', act: 'listener', naming: 'default', says: { area: 'heap' } },
  ids: { app: 'bullmq', act: 'memoized', naming: 'ids', says: { area: 'heap' } },
  routes: { app: 'express', act: 'stream', says: { area: 'buffers' } },
  key: { app: 'bullmq', act: 'key', seconds: 90, says: { area: 'native' } },
  canvas: { app: 'bullmq', act: 'canvas', seconds: 90, says: { area: 'native' } },
  child: { app: 'bullmq', act: 'child', says: { area: 'children', program: 'cat' } },
  sandbox: { app: 'sandbox', act: 'interval', says: { area: 'sandbox' } },
  threads: { app: 'threads', act: 'key', seconds: 90, isUnnamed: true, says: { area: 'native' } },
  typed: { app: 'bullmq', act: 'typed', says: { area: 'buffers' } },
  socket: { app: 'bullmq', act: 'socket' },
}

const INNOCENTS: Record<string, Row> = {
  cache: { app: 'bullmq', act: 'cache' },
  timer: { app: 'bullmq', env: { TIMER_KB: '100' } },
}

export function withTraffic<Result>(
  row: Row,
  traffic: Traffic,
  act: (stage: Stage) => Promise<Result>,
): Promise<Result> {
  const processes = { web: `${APART} ${row.command ?? 'node test/fixtures/shapes/app.cjs'}` }
  return onStage({ processes, quotaMb: 1024 }, async (stage) => {
    const { heroku, redis } = stage
    Object.assign(heroku.config, { APP: row.app, CANVAS: join(ADD_ONS, 'node_modules/@napi-rs/canvas'), ...row.env })
    await heroku.scale('web', 1)
    await stage.registered(1)
    const ending = new AbortController()
    const sent = traffic.send({ redis, port: () => heroku.dyno('web.1')?.plan.port }, ending.signal)
    try {
      return await act(stage)
    } finally {
      ending.abort()
      await sent
    }
  })
}

export async function forEachSeed<Result>(
  trial: (seed: number) => Promise<Result>,
  atOnce = AT_ONCE,
): Promise<Result[]> {
  const seeds = Array.from({ length: SEEDS }, (_, index) => FIRST_SEED + index)
  const results: Result[] = []
  while (seeds.length > 0) results.push(...(await Promise.all(seeds.splice(0, atOnce).map(trial))))
  return results
}

function watched(name: string, row: Row, leaks: boolean): Promise<{ leaker: Traffic['leaker']; found: LeakReport }[]> {
  return forEachSeed(
    (seed) => {
      const traffic = trafficFor(row, seed, leaks)
      return withTraffic(row, traffic, async ({ fleet }) => {
        await sleep(WARM_UP_MS)
        await watchForLeaks(fleet, [], (row.seconds ?? 30) * 1000)
        const found = await leakReport(fleet, [], { afterWatch: true })
        // For tuning the analysis with no new run.
        if (process.env.SAVE_WINDOWS) {
          const chunks = await Promise.all(
            (await listHistories(fleet.store)).map(({ id }) => readChunks(fleet.store, id)),
          )
          const file = join(process.env.SAVE_WINDOWS, `${name}-${leaks ? 'leak' : 'twin'}-${seed}.json`)
          writeFileSync(file, JSON.stringify({ leaker: traffic.leaker, found, chunks }))
        }
        return { leaker: traffic.leaker, found }
      })
    },
    row.seconds ? 2 * AT_ONCE : AT_ONCE,
  )
}

export const has = (one: object | undefined, fields: object): boolean =>
  one !== undefined && Object.entries(fields).every(([name, value]) => Reflect.get(one, name) === value)

/** Within the act's own function. */
export function isLineOf(act: string | undefined, line: unknown): boolean {
  const lines = readFileSync(join(__dirname, '..', WORK), 'utf8').split('\n')
  const first = lines.findIndex((text) => text.includes(act === 'memoized' ? 'function render(' : ` ${act}(leaks`)) + 1
  const last = lines.findIndex((text, index) => index >= first && /^ {0,2}}/.test(text)) + 1
  const [file, number] = String(line).split(':')
  return file === WORK && Number(number) >= first && Number(number) <= last
}

function reportInnocent(what: string, all: { found: LeakReport }[]): void {
  const accused = all.filter(({ found }) => found.suspects.length > 0).length
  const clean = all.filter(({ found }) => found.verdict === 'clean').length
  report(`${what}: accusations`, `${accused} of ${SEEDS}; clean in ${clean}`, ['0', accused === 0])
}

function installAddOn(): void {
  if (existsSync(join(ADD_ONS, 'node_modules/@napi-rs/canvas'))) return
  mkdirSync(ADD_ONS, { recursive: true })
  execFileSync('npm', ['install', '--prefix', ADD_ONS, '--no-audit', '--no-fund', '@napi-rs/canvas@1'], {
    stdio: 'ignore',
  })
}

async function shape(name: string, row: Row): Promise<void> {
  if (row.act === 'canvas') installAddOn()
  const all = await watched(name, row, true)
  const right = all.filter(({ leaker, found }) =>
    row.isUnnamed ? has(found.growth[0], { ...row.says }) : has(found.suspects[0], { ...leaker, ...row.says }),
  )
  const wrong = all.filter(({ leaker, found }) => found.suspects.some((one) => !has(one, leaker))).length
  const clean = all.filter(({ found }) => found.verdict === 'clean').length
  const lines = right.flatMap(({ found }) => found.suspects[0]?.line ?? [])
  const rightLines = lines.filter((line) => isLineOf(row.act, line)).length
  report(
    `${name}: right`,
    `${right.length} of ${SEEDS}; a wrong name in ${wrong}; clean in ${clean}; the line in ${rightLines}, a wrong one in ${lines.length - rightLines}`,
    ['9 of 10, and no wrong name', right.length >= 0.9 * SEEDS && wrong === 0],
  )
  reportInnocent(`${name}, twin`, await watched(name, row, false))
}

export const SHAPE_BENCHMARKS: Record<string, () => Promise<void>> = Object.fromEntries([
  ...Object.entries(SHAPES).map(([name, row]) => [`shape-${name}`, () => shape(name, row)]),
  ...Object.entries(INNOCENTS).map(([name, row]) => [
    `shape-${name}`,
    async () => reportInnocent(name, await watched(name, row, false)),
  ]),
])
