// One leaking workload under PM2, under our dyno restart and under our recycling. They run side by side.
import { execFileSync } from 'node:child_process'
import { existsSync, mkdirSync, mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Queue } from 'bullmq'
import { MB } from '../src/base/text.js'
import { sleep } from '../src/base/time.js'
import { BIN, CACHE, eventually, onStage, report, seeded } from './support.js'

const LIMIT_MB = 200
const RUN_MS = 150_000
const APP = 'bench/apps/leaking.cjs'
const PM2_FOLDER = join(CACHE, 'pm2')
const PM2 = `node ${PM2_FOLDER}/node_modules/pm2/bin/pm2-runtime start ${APP} --max-memory-restart ${LIMIT_MB}M`

const SETUPS: Record<string, { command: string; config?: Record<string, string> }> = {
  'No leak': { command: `node ${APP}`, config: { LEAK_MB: '0' } },
  'PM2, defaults': { command: PM2 },
  // Cluster mode starts the replacement first.
  'PM2, tuned': { command: `${PM2} -i 1`, config: { PM2_WORKER_INTERVAL: '1000', PM2_KILL_TIMEOUT: '30000' } },
  'Dyno restart': { command: `node ${APP}`, config: { HOW: 'guard' } },
  Recycling: { command: `node ${BIN} run ${APP}`, config: { HOW: 'run' } },
}

function measure(command: string, config = {}) {
  const home = mkdtempSync(join(tmpdir(), 'pm2-'))
  const offline = { PM2_HOME: home, PM2_DISCRETE_MODE: 'true', PM2_DISABLE_VERSION_CHECK: 'true' }
  const plan = {
    processes: { worker: command },
    config: { LEAK_MB: '1.5', MAX_RSS: `${LIMIT_MB}MB`, JOBS_QUICK_RESTART_TIME: '0', ...offline, ...config },
  }
  return onStage(plan, async ({ heroku, redis }) => {
    const [queue, random] = [new Queue('work', { connection: redis }), seeded(1)]
    await queue.addBulk(
      Array.from({ length: 2000 }, () => ({ name: 'job', data: { ms: 2000 + Math.round(2000 * random()) } })),
    )
    await heroku.scale('worker', 1)
    await eventually(async () => (await redis.exists('bench:starts')) === 1)
    const from = Date.now()
    await sleep(RUN_MS)
    await queue.pause()
    await sleep(5000)
    const total = async (key: string): Promise<number> =>
      (await redis.hvals(key)).reduce((sum, n) => sum + Number(n), 0)
    // The work that was done inside the run, by jobs that finished.
    const workMs = (await redis.lrange('bench:ended', 0, -1)).reduce((sum, entry) => {
      const [at = 0, ms = 0] = entry.split(' ').map(Number)
      return sum + Math.max(0, Math.min(at, from + RUN_MS) - (at - ms))
    }, 0)
    const overMb = Number(await redis.zscore('bench:peak', 'rss')) / MB - LIMIT_MB
    const result = {
      workMs,
      overMb,
      cut: (await total('bench:starts')) - (await total('bench:ends')),
      failed: await queue.getFailedCount(),
    }
    // PM2 puts its children in groups of their own, so it must end them itself.
    await heroku.dynos[0]?.stop(10_000)
    return result
  }).finally(() => rmSync(home, { recursive: true, force: true }))
}

export async function pm2(): Promise<void> {
  if (!existsSync(`${PM2_FOLDER}/node_modules/pm2`)) {
    mkdirSync(PM2_FOLDER, { recursive: true })
    execFileSync('npm', ['install', '--prefix', PM2_FOLDER, '--no-audit', '--no-fund', 'pm2@7'], { stdio: 'ignore' })
  }
  const results = await Promise.all(Object.values(SETUPS).map(({ command, config }) => measure(command, config)))
  for (const [index, name] of Object.keys(SETUPS).entries()) {
    const { workMs = 0, overMb = 0, cut = 0, failed = 0 } = results[index] ?? {}
    const ratio = workMs / (results[0]?.workMs ?? 0)
    const targets: Record<string, [string, boolean]> = {
      'Dyno restart': ['0 cut', cut === 0],
      Recycling: ['0 cut, 0.97×', cut === 0 && ratio >= 0.97],
    }
    report(
      name,
      `peak ${Math.max(0, overMb).toFixed(0)} MB over, ${cut} interrupted, ${failed} failed, throughput ${ratio.toFixed(3)}×`,
      targets[name],
    )
  }
}
