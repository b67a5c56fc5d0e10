// How long each command takes, through the binary and through the Heroku CLI.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Queue } from 'bullmq'
import { BIN, CACHE, eventually, median, onStage, report, type Stage } from './support.js'

const HEROKU_CLI = join(CACHE, 'heroku-cli/node_modules/heroku/bin/run.js')
const WORKER = 'test/fixtures/worker.mjs'
const FLEETS = { small: { dynos: 1, deadJobs: 1 }, large: { dynos: 12, deadJobs: 10_000 } }

interface Timed {
  words: string
  /** One that runs until Ctrl-C is timed until it prints this. */
  until?: RegExp
  isBinaryOnly?: boolean
  /** Not timed. */
  before?(): Promise<unknown>
}

function commandsOn(
  { heroku, registered, start }: Stage,
  queue: Queue,
  size: typeof FLEETS.small,
  home: string,
): Timed[] {
  const { dynos, deadJobs } = size
  const atRest = (): Promise<void> => heroku.scale('worker', dynos).then(() => registered(dynos))
  const fillDeadSet = async (): Promise<void> => {
    await atRest()
    await eventually(async () => (await queue.getJobCountByTypes('waiting', 'active')) === 0)
    const missing = deadJobs - (await queue.getFailedCount())
    await queue.addBulk(Array(missing).fill({ name: 'failing', data: { fail: 'no' } }))
    await eventually(async () => (await queue.getFailedCount()) === deadJobs)
  }
  const pidfile = join(home, 'worker.pid')
  const startLocally = (): Promise<void> => {
    start(`../../${WORKER}`, { JOBS_PIDFILE: pidfile })
    return eventually(() => existsSync(pidfile))
  }
  const all = `--all --confirm ${heroku.name}`
  return [
    ...[`dead:retry ${all}`, `dead:delete ${all}`, 'dead'].map((words) => ({ words, before: fillDeadSet })),
    ...[
      ...['--help', 'ps', 'dump worker', 'events', 'doctor', 'queues', 'memory', 'leaks', 'retries', 'interrupted'],
      ...['retries:retry', 'retries:delete', 'interrupted:retry', 'interrupted:delete'].map((name) => `${name} ${all}`),
      ...['quarantine', 'quarantine:add slow', 'quarantine:remove slow', 'quarantine:bisect'],
      ...['quiet worker', 'resume worker', 'hold worker --for 1 -- true', 'setup --dry-run'],
    ].map((words) => ({ words })),
    ...[
      ...['leaks --watch 1s', `profile worker.1 --duration 1s --output ${home}/out.heapprofile`],
      ...['restart worker.1', 'stop worker.1', `scale worker=${dynos - 1}`, `drill worker.1 --confirm ${heroku.name}`],
    ].map((words) => ({ words, before: atRest })),
    { words: 'watch', until: /Watching/ },
    { words: 'dashboard --no-open', until: /http:/ },
    { words: 'listen --port 0 --host 127.0.0.1', until: /[Ll]istening/, isBinaryOnly: true },
    { words: `run ${WORKER}`, until: /"app":"ready"/, isBinaryOnly: true },
    { words: `ctl stop ${pidfile}`, isBinaryOnly: true, before: startLocally },
  ]
}

/** From the start of the program, in 3 runs. */
async function time(
  program: string[],
  env: NodeJS.ProcessEnv,
  { until, before }: Partial<Timed> = {},
): Promise<string> {
  const times: number[] = []
  while (times.length < 3) {
    await before?.()
    const startedAt = performance.now()
    const child = spawn(process.execPath, program, { env })
    const closed = once(child, 'close')
    let output = ''
    const printed = new Promise<void>((resolve) => {
      for (const stream of [child.stdout, child.stderr])
        stream.on('data', (chunk) => {
          output += chunk
          if (until?.test(output)) resolve()
        })
    })
    const [code] = (await Promise.race([closed, printed])) ?? [0]
    times.push(performance.now() - startedAt)
    child.kill('SIGINT')
    await closed
    // The doctor exits 1 for its findings.
    if (code !== 0 && !program.join().includes('doctor')) throw new Error(`${program.join(' ')}: ${output}`)
  }
  return `${median(times).toFixed(0)} ms`.padStart(8)
}

export async function commands(): Promise<void> {
  if (!existsSync(HEROKU_CLI)) throw new Error('This needs the Heroku CLI, which .ci/run installs.')
  for (const [title, size] of Object.entries(FLEETS))
    await onStage({ processes: { worker: `node ${WORKER}` }, quotaMb: 1024 }, async (stage) => {
      const { heroku, redis } = stage
      const HOME = mkdtempSync(join(tmpdir(), 'heroku-jobs-bench-'))
      const env = {
        ...{ PATH: process.env.PATH, HOME, HEROKU_HOST: heroku.api.url, HEROKU_API_KEY: heroku.api.token },
        ...{ HEROKU_APP: heroku.name, HEROKU_DISABLE_AUTOUPDATE: '1', HEROKU_SKIP_NEW_VERSION_CHECK: '1' },
        ...{ HEROKU_SKIP_ANALYTICS: '1', DISABLE_TELEMETRY: 'true' },
      }
      const inDyno = { ...env, ...heroku.config, HEROKU_APP_NAME: heroku.name, JOBS_LOG_SECRET: 'secret' }
      const without = await time([HEROKU_CLI, 'version'], env)
      await once(
        spawn(process.execPath, [HEROKU_CLI, 'plugins:link', join(BIN, '../..'), '--no-install'], {
          env,
          stdio: 'ignore',
        }),
        'close',
      )
      report(
        `${title}: heroku version, without the plugin and with it`,
        `${without} ${await time([HEROKU_CLI, 'version'], env)}`,
      )
      for (const timed of commandsOn(stage, new Queue('work', { connection: redis }), size, HOME)) {
        const [name = '', ...words] = timed.words.split(' ')
        const inCli = name === '--help' ? ['jobs', name] : [`jobs:${name}`]
        const ofBinary = await time([BIN, name, ...words], timed.isBinaryOnly ? inDyno : env, timed)
        const ofCli = timed.isBinaryOnly ? '' : await time([HEROKU_CLI, ...inCli, ...words], env, timed)
        report(`${title}: ${timed.words.replace(HOME, '.')}`, `${ofBinary} ${ofCli}`)
      }
      rmSync(HOME, { recursive: true })
    })
}
