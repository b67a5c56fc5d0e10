// What a scenario is played in: a real Redis, a simulated Heroku, and real processes. Each test has its own.
import { spawn } from 'node:child_process'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { setTimeout as sleep } from 'node:timers/promises'
import { Queue } from 'bullmq'
import { Redis } from 'ioredis'
import { test as base } from 'vitest'
import { Heroku } from '../../simulator/heroku.js'
import { asText } from '../../simulator/logplex.js'
import { RedisServer } from '../../simulator/redis.js'
import { parseObject } from '../../src/base/text.js'
import { readEvents } from '../../src/core/fleet/events.js'
import { listProcesses } from '../../src/core/fleet/registry.js'
import { Store } from '../../src/redis/store.js'

export const ROOT = join(__dirname, '../..')
export const BIN = join(ROOT, 'bin/heroku-jobs.js')
export const WORKER = 'node test/fixtures/worker.mjs'
/** The fixture boots at under 100 MB, and `BLOAT` takes it over. */
export const LIMIT = { MAX_RSS: '180MB' }
export const BLOAT = { leakMb: 150 }

/** Waits for an event. The deadline is only there to fail with a message. */
export async function until(holds, what = holds.toString()) {
  const deadline = Date.now() + Number(process.env.PATIENCE_MS ?? 70_000)
  for (let pauseMs = 10; ; pauseMs = Math.min(60, pauseMs + 5)) {
    const askedAt = Date.now()
    const result = await holds()
    if (result) return result
    if (Date.now() > deadline) throw new Error(`Never happened: ${what}`)
    // A check that runs a command would otherwise keep a core from the processes that it waits for.
    await sleep(Math.max(pauseMs, Math.min(2000, Date.now() - askedAt)))
  }
}

const parsed = new WeakMap()

function parse(line) {
  if (!parsed.has(line)) parsed.set(line, { dyno: line.dyno, ...(parseObject(line.message) ?? { msg: line.message }) })
  return parsed.get(line)
}

export class World {
  folder = mkdtempSync(join(tmpdir(), 'heroku-jobs-test-'))
  cleanUps = []

  async start(plan = {}, redisSettings) {
    this.server = await RedisServer.start(redisSettings)
    this.heroku = await Heroku.start({ quotaMb: 1024, processes: { worker: WORKER }, ...plan })
    const config = {
      REDIS_URL: this.server.url,
      HEROKU_API_TOKEN: this.heroku.api.token,
      GATES: this.folder,
      JOBS_CHECK_INTERVAL: '100ms',
    }
    Object.assign(this.heroku.config, config, plan.config)
    for (const [name, value] of Object.entries(this.heroku.config))
      if (value === undefined) delete this.heroku.config[name]
    this.redis = new Redis(this.server.url, { maxRetriesPerRequest: null }).on('error', () => {})
    this.store = new Store({ url: this.server.url, app: this.heroku.name })
    this.queue = this.queueNamed('work')
    await this.store.connected()
    return this
  }

  /** Starts, and waits until each worker dyno has reported in. */
  async withWorkers(count, config = {}, plan = {}) {
    await this.start({ ...plan, config })
    await this.heroku.scale('worker', count)
    await this.registered(count * (plan.each ?? 1))
    return this
  }

  queueNamed(name, options = {}) {
    const queue = new Queue(name, { connection: this.redis, ...options }).on('error', () => {})
    this.cleanUps.push(() => queue.close())
    return queue
  }

  async secondRedis(settings) {
    const server = await RedisServer.start(settings)
    this.cleanUps.push(() => server.close())
    return server
  }

  processes() {
    return listProcesses(this.store).catch(() => [])
  }

  registered(count) {
    return until(async () => {
      const ready = (await this.processes()).filter(
        (one) => one.health === 'ok' && one.ready && one.state !== 'stopping',
      )
      return ready.length === count && ready
    }, `${count} processes report in`)
  }

  inState(dyno, state) {
    return until(async () => {
      const all = (await this.processes()).filter((one) => one.dyno === dyno && one.health === 'ok')
      return all.length > 0 && all.every((one) => one.state === state)
    }, `${dyno} is ${state}`)
  }

  async events(kind) {
    return (await readEvents(this.store)).filter((event) => !kind || event.kind === kind).reverse()
  }

  /** The JSON lines that dynos have printed so far, that have all of these fields. A pattern is for the message. */
  lines(wanted = {}) {
    const fields = Object.entries(wanted instanceof RegExp ? { msg: wanted } : wanted)
    return this.heroku.logs.lines
      .map(parse)
      .filter((line) =>
        fields.every(([name, value]) =>
          value instanceof RegExp ? value.test(line[name] ?? '') : line[name] === value,
        ),
      )
  }

  /** The app's `onShutdown` and the guard's hand-back, in the order of the first of each. */
  get lastSteps() {
    return [...new Set(this.lines().flatMap((line) => /onShutdown|Handed back/.exec(line.app ?? line.msg) ?? []))]
  }

  async saw(wanted, times = 1) {
    return until(
      () => this.lines(wanted)[times - 1],
      `${times} × the line ${wanted instanceof RegExp ? wanted : Object.entries(wanted).join(' ')}`,
    )
  }

  /** Adds a job and waits until it has started. Give it a `gate` to keep it running until `open`. */
  async running(data, { queue = this.queue, name = 'job', ...options } = {}) {
    const job = await queue.add(name, data, options)
    return Object.assign(job, { line: await this.saw({ app: 'started', id: job.id, queue: queue.name }) })
  }

  /** Runs one job to its end. */
  async work(data = {}, options = {}) {
    const job = await this.running(data, options)
    await until(() => job.isCompleted())
    return job
  }

  open(gate) {
    writeFileSync(join(this.folder, gate), '')
  }

  calls(pattern = /^DELETE/) {
    return this.heroku.api.calls.map(({ request }) => request).filter((request) => pattern.test(request))
  }

  /** A process outside the simulator. Its output joins the log under `label`. */
  spawn(words, env = {}, { label = 'local', program = process.execPath, ...options } = {}) {
    const variables = {
      PATH: process.env.PATH,
      HOME: this.folder,
      NODE_COMPILE_CACHE: process.env.NODE_COMPILE_CACHE,
      GATES: this.folder,
      HEROKU_HOST: this.heroku.api.url,
      ...env,
    }
    const child = spawn(program, words, { cwd: ROOT, env: variables, detached: true, ...options })
    const output = { stdout: '', stderr: '' }
    for (const name of ['stdout', 'stderr']) {
      child[name].setEncoding('utf8').on('data', (chunk) => (output[name] += chunk))
      if (label)
        createInterface({ input: child[name] }).on('line', (line) => this.heroku.logs.write('app', label, line))
    }
    let isOver = false
    const ended = new Promise((resolve) =>
      child.on('close', (code, signal) => {
        isOver = true
        resolve({ code, signal, ...output, json: parseObject(output.stdout) })
      }),
    )
    this.cleanUps.push(() => isOver || process.kill(-child.pid, 'SIGKILL'))
    return Object.assign(child, { ended, output })
  }

  /** A guarded worker that is not on Heroku. */
  local(env = {}, words = ['test/fixtures/worker.mjs']) {
    return this.spawn(words, {
      REDIS_URL: this.server.url,
      HEROKU_APP_NAME: this.heroku.name,
      HOSTNAME: 'box',
      JOBS_CHECK_INTERVAL: '100ms',
      ...env,
    })
  }

  /** The binary, as an operator runs it. */
  command(words, env = {}) {
    const all = Array.isArray(words) ? words : words.split(' ')
    return this.spawn(
      [BIN, ...all],
      { HEROKU_API_KEY: this.heroku.api.token, HEROKU_APP: this.heroku.name, ...env },
      { label: '', program: process.env.JOBS_TEST_NODE },
    )
  }

  cli(words, env) {
    return this.command(words, env).ended
  }

  /** For a command that is only a step of the story. */
  async ok(words) {
    const result = await this.cli(words)
    if (result.code !== 0) throw new Error(`${words} exited ${result.code}: ${result.stdout}${result.stderr}`)
    return result
  }

  async close() {
    await this.heroku?.close()
    for (const cleanUp of this.cleanUps.reverse())
      await Promise.race([(async () => cleanUp())().catch(() => {}), sleep(5000, 0, { ref: false })])
    this.store?.close()
    this.redis?.disconnect()
    await this.server?.close()
    rmSync(this.folder, { recursive: true, force: true })
  }
}

const inWorld = async ({ task }, use) => {
  const world = new World()
  await use(world)
  if (task.result?.state === 'fail')
    console.log(
      `${task.name}\n${world.heroku?.logs.lines
        .slice(-50)
        .map((line) => asText(line).slice(11, 420))
        .join('\n')}`,
    )
  await world.close()
}

/** `twin` is a second world, for the same app with no guard. */
export const test = base.extend({ world: inWorld, twin: inWorld })
