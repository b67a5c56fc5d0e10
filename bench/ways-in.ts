// What the guard costs through each way in: a library's job, a request, `wrap`, and loading the package.
import type { ChildProcess } from 'node:child_process'
import { freePort } from '../simulator/ports.js'
import { startPostgres } from '../simulator/postgres.js'
import { KB } from '../src/base/text.js'
import { median, messageFrom, onStage, report, type Stage, spread } from './support.js'

const PAIRS = Number(process.env.PAIRS ?? 5)
const JOBS = { toWarmUp: 15_000, measured: 45_000 }

/** The libraries on Postgres are slower, and get this share of the jobs. */
const WAYS: Record<string, { target?: number; share?: number }> = {
  BullMQ: { target: 1.02 },
  Bull: { target: 1.03 },
  'Bee-Queue': {},
  'pg-boss': { share: 1 / 3 },
  'Graphile Worker': { share: 1 / 5 },
  HTTP: { target: 1.1 },
}

/** Each side's CPU time a job, in µs. They run at once, in new processes: one can be luckier than its twin for all its life. */
async function pair(
  { start }: Stage,
  env: Record<string, string>,
  areGuarded: boolean[],
  share: number,
): Promise<number[]> {
  const sides: { worker: ChildProcess; source: ChildProcess }[] = []
  for (const isGuarded of areGuarded) {
    const PORT = String(await freePort())
    const own = { ...env, MEMORY_AVAILABLE: '1024', PORT, QUEUE: `work${PORT}` }
    const ready = async (child: ChildProcess): Promise<ChildProcess> => messageFrom(child).then(() => child)
    const worker = await ready(start('way-in.mjs', { ...own, GUARD: isGuarded ? '1' : '' }))
    sides.push({ worker, source: await ready(start('way-in.mjs', { ...own, SOURCE: '1' })) })
  }
  const askAll = (role: 'worker' | 'source', jobs: number): Promise<number[]> =>
    Promise.all(sides.map((side) => side[role].send(jobs) && messageFrom<number>(side[role])) as Promise<number>[])
  let times: number[] = []
  for (const jobs of [JOBS.toWarmUp * share, JOBS.measured * share]) {
    await askAll('source', jobs)
    times = (await askAll('worker', jobs)).map((cpuUs) => cpuUs / jobs)
  }
  for (const { worker, source } of sides) for (const child of [worker, source]) child.kill('SIGKILL')
  return times
}

/** `WAYS` and `INPUTS` choose some, as in `WAYS=Bull,HTTP INPUTS=small,control`. */
export async function cpuTime(): Promise<void> {
  const postgres = await startPostgres()
  try {
    for (const way of process.env.WAYS?.split(',') ?? Object.keys(WAYS))
      for (const input of process.env.INPUTS?.split(',') ?? ['control', 'small', 'large']) {
        const { target, share = 1 } = WAYS[way] ?? {}
        const env = { WAY: way, POSTGRES_URL: postgres.url, LARGE: input === 'large' ? '1' : '' }
        const [bares, ratios]: [number[], number[]] = [[], []]
        await onStage({}, async (stage) => {
          for (let n = 0; n < PAIRS; n++) {
            const areGuarded = [0, 1].map((side) => side === n % 2 && input !== 'control')
            const times = await pair(stage, env, areGuarded, share)
            const [guarded = 0, bare = 0] = n % 2 ? times.toReversed() : times
            bares.push(bare)
            ratios.push(guarded / bare)
          }
        })
        const what = input === 'control' ? 'bare over bare' : `guarded over bare, ${input}`
        const goal: [string, boolean] | undefined =
          target && input !== 'control' ? [String(target), median(ratios) <= target] : undefined
        report(`${way}: ${what}`, `${spread(ratios, '', 3)} of ${median(bares).toFixed(1)} µs`, goal)
      }
  } finally {
    await postgres.close()
  }
}

export function loading(): Promise<void> {
  return onStage({}, async ({ start, redis }) => {
    type Loaded = { requireMs: number; guardMs: number; files: string[]; bytes: number }
    const load = async (waitMs: number): Promise<Loaded> => {
      await redis.flushall()
      const child = start('loading.cjs', {
        DYNO: 'worker.1',
        HEROKU_DYNO_ID: 'one',
        MEMORY_AVAILABLE: '512',
        WAIT_MS: String(waitMs),
      })
      return messageFrom<Loaded>(child).finally(() => child.kill('SIGKILL'))
    }
    const all: Loaded[] = []
    while (all.length < 15) all.push(await load(0))
    const guardMs = all.map((one) => one.guardMs)
    report(
      "require('heroku-jobs'), after BullMQ",
      spread(
        all.map((one) => one.requireMs),
        ' ms',
      ),
    )
    report('The same with guard(worker), until it has started', spread(guardMs, ' ms'), [
      '35 ms',
      median(guardMs) <= 35,
    ])
    const { files, bytes } = await load(7000)
    const isSmall = files.length <= 90 && bytes <= 350 * KB
    report('Our files that a plain worker loads', `${files.length}, ${Math.round(bytes / KB)} KB`, [
      '90, 350 KB',
      isSmall,
    ])
    if (process.env.LIST) console.log(files.join('\n'))

    const [small = [], large = []] = await messageFrom<number[][]>(start('wrapped.cjs'))
    report('wrap adds to a call, with one name', spread(small, ' µs', 2))
    report('The same with 1,000 names', spread(large, ' µs', 2))
  })
}
