// What the guard costs through each way in: a library's job, a request, `wrap`, loading the package, and each command.
import { type ChildProcess, execFile } from 'node:child_process'
import { existsSync, mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { Queue } from 'bullmq'
import { freePort } from '../simulator/ports.js'
import { startPostgres } from '../simulator/postgres.js'
import { KB } from '../src/base/text.js'
import { BIN, CACHE, eventually, median, messageFrom, onStage, report, type Stage, spread } from './support.js'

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
    const own = { ...env, PORT, QUEUE: `work${PORT}` }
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
      const child = start('loading.cjs', { DYNO: 'worker.1', HEROKU_DYNO_ID: 'one', WAIT_MS: String(waitMs) })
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

const COMMANDS = [
  ...[
    '--help',
    'ps',
    'dump worker',
    'events',
    'doctor',
    'queues',
    'memory',
    'leaks',
    'dead',
    'retries',
    'interrupted',
    'quarantine',
  ],
  ...['quarantine:add slow', 'quarantine:remove slow', 'quarantine:bisect', 'quiet worker', 'resume worker'],
  ...['restart worker --dry-run', 'stop worker --dry-run', 'scale worker=1 --dry-run', 'hold worker --for 1 -- true'],
]
const FLEETS = { small: { dynos: 1, deadJobs: 1 }, large: { dynos: 12, deadJobs: 10_000 } }

/** From the start of the program to its end. Commands that wait for a restart, a duration or Ctrl-C are left out. */
export async function commands(): Promise<void> {
  const herokuCli = join(CACHE, 'heroku-cli/node_modules/heroku/bin/run.js')
  if (!existsSync(herokuCli)) throw new Error('This needs the Heroku CLI, which .ci/run installs.')
  for (const [size, { dynos, deadJobs }] of Object.entries(FLEETS))
    await onStage(
      { processes: { worker: 'node test/fixtures/worker.mjs' }, quotaMb: 1024 },
      async ({ heroku, redis, registered }) => {
        const HOME = mkdtempSync(join(tmpdir(), 'heroku-jobs-bench-'))
        const env = {
          ...{
            PATH: process.env.PATH,
            HOME,
            HEROKU_HOST: heroku.api.url,
            HEROKU_API_KEY: heroku.api.token,
            HEROKU_APP: heroku.name,
          },
          ...{
            HEROKU_DISABLE_AUTOUPDATE: '1',
            HEROKU_SKIP_NEW_VERSION_CHECK: '1',
            HEROKU_SKIP_ANALYTICS: '1',
            DISABLE_TELEMETRY: 'true',
          },
        }
        const time = async (...words: string[]): Promise<string> => {
          const times: number[] = []
          while (times.length < 3) {
            const startedAt = performance.now()
            // The doctor exits 1 for its findings.
            await promisify(execFile)(process.execPath, words, { env }).catch((error) => {
              if (!words.join().includes('doctor')) throw error
            })
            times.push(performance.now() - startedAt)
          }
          return `${median(times).toFixed(0)} ms`.padStart(8)
        }
        await heroku.scale('worker', dynos)
        await registered(dynos)
        const queue = new Queue('work', { connection: redis })
        await queue.addBulk(Array(deadJobs).fill({ name: 'failing', data: { fail: 'no' } }))
        await eventually(async () => (await queue.getFailedCount()) === deadJobs)
        const without = await time(herokuCli, 'version')
        await promisify(execFile)(process.execPath, [herokuCli, 'plugins:link', join(BIN, '../..'), '--no-install'], {
          env,
        })
        report(
          `${size}: heroku version, without the plugin and with it`,
          `${without} ${await time(herokuCli, 'version')}`,
        )
        for (const command of COMMANDS) {
          const [name = '', ...words] = command.split(' ')
          const inCli = name === '--help' ? ['jobs', name] : [`jobs:${name}`]
          report(
            `${size}: ${command}, binary and Heroku CLI`,
            `${await time(BIN, name, ...words)} ${await time(herokuCli, ...inCli, ...words)}`,
          )
        }
        rmSync(HOME, { recursive: true })
      },
    )
}
