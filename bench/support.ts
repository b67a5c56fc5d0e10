// What the benchmarks share: a place to run in, and the way to report a figure.
import { type ChildProcess, fork } from 'node:child_process'
import { once } from 'node:events'
import { homedir } from 'node:os'
import { join } from 'node:path'
import { Redis } from 'ioredis'
import type { AppPlan } from '../simulator/app.js'
import { Heroku } from '../simulator/heroku.js'
import { RedisServer } from '../simulator/redis.js'
import { until } from '../src/base/time.js'
import { listProcesses } from '../src/core/fleet/registry.js'
import type { Fleet } from '../src/operator/fleet.js'
import { HerokuApp } from '../src/platforms/heroku/app.js'
import { Store } from '../src/redis/store.js'

export const BIN = join(__dirname, '../bin/heroku-jobs.js')
/** Where what only a benchmark needs is installed. */
export const CACHE = join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'heroku-jobs')
/** Starts a command. As on Heroku, the dyno then sees no other's processes. */
export const APART = 'env HOSTNAME=$HEROKU_DYNO_ID'

export interface Stage {
  server: RedisServer
  redis: Redis
  heroku: Heroku
  fleet: Fleet
  /** Starts a script of bench/apps outside the simulator. It can talk back over IPC. */
  start(app: string, env?: Record<string, string | undefined>, execArgv?: string[]): ChildProcess
  registered(count: number): Promise<void>
}

export async function onStage<Result>(
  plan: AppPlan,
  act: (stage: Stage) => Promise<Result>,
  redisSettings: string[] = [],
): Promise<Result> {
  const server = await RedisServer.start(() => redisSettings)
  const heroku = await Heroku.start(plan)
  Object.assign(heroku.config, { REDIS_URL: server.url, HEROKU_API_TOKEN: heroku.api.token })
  const redis = new Redis(server.url, { maxRetriesPerRequest: null }).on('error', () => {})
  const store = new Store({ url: server.url, app: heroku.name }, 15_000)
  const fleet = {
    store,
    heroku: new HerokuApp({ apiUrl: heroku.api.url, token: heroku.api.token }, heroku.name),
    variables: heroku.config,
    say() {},
  }
  const children: ChildProcess[] = []
  const start: Stage['start'] = (app, env, execArgv = []) => {
    const variables = { ...heroku.config, HEROKU_HOST: heroku.api.url, HEROKU_APP_NAME: heroku.name, ...env }
    children.push(
      fork(join(__dirname, 'apps', app), { env: variables, execArgv, stdio: ['ignore', 'ignore', 'inherit', 'ipc'] }),
    )
    return children.at(-1) as ChildProcess
  }
  const registered = (count: number): Promise<void> =>
    eventually(
      async () =>
        (await listProcesses(store)).filter((one) => one.health === 'ok' && one.state === 'working').length === count,
    )
  try {
    await store.connected()
    return await act({ server, redis, heroku, fleet, start, registered })
  } finally {
    for (const child of children) child.kill('SIGKILL')
    await heroku.close()
    store.close()
    redis.disconnect()
    await server.close()
  }
}

export async function eventually(holds: () => boolean | Promise<boolean>, everyMs = 20): Promise<void> {
  if (!(await until(holds, { timeoutMs: 300_000, everyMs }))) throw new Error(`Never happened: ${holds}`)
}

export async function messageFrom<Message>(child: ChildProcess): Promise<Message> {
  return (await once(child, 'message'))[0]
}

export function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b)
  return ((sorted[(sorted.length - 1) >> 1] ?? Number.NaN) + (sorted[sorted.length >> 1] ?? Number.NaN)) / 2
}

/** The median, and the least and most. */
export function spread(values: number[], unit: string, digits = 1): string {
  const [least, most] = [Math.min(...values), Math.max(...values)].map((value) => value.toFixed(digits))
  return `${median(values).toFixed(digits)}${unit} (${least} to ${most}, n=${values.length})`
}

export function report(measure: string, figure: string, target?: [text: string, isMet: boolean]): void {
  console.log(
    `${measure.padEnd(58)} ${figure}${target ? `  [target ${target[0]}: ${target[1] ? 'met' : 'MISSED'}]` : ''}`,
  )
}

/** A clock that processes on one machine share. */
export const preciseNow = (): number => performance.timeOrigin + performance.now()

/** mulberry32 */
export function seeded(seed: number): () => number {
  let state = Math.imul(seed, 0x9e3779b1)
  return () => {
    state = (state + 0x6d2b79f5) | 0
    let mixed = Math.imul(state ^ (state >>> 15), 1 | state)
    mixed = (mixed + Math.imul(mixed ^ (mixed >>> 7), 61 | mixed)) ^ mixed
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32
  }
}
