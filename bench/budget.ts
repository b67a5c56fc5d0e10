// Our share of a 25 MB Redis after 1,000 restarts. Each life is written through the real fleet code, with no process.
import { randomBytes, randomUUID } from 'node:crypto'
import type { Redis } from 'ioredis'
import { formatBytes, KB, MB } from '../src/base/text.js'
import { Beats } from '../src/core/fleet/beats.js'
import { recordEvent } from '../src/core/fleet/events.js'
import { lock, noteCall } from '../src/core/fleet/locks.js'
import { newOrder, sendOrder } from '../src/core/fleet/orders.js'
import { leave, listProcesses, type ProcessRecord } from '../src/core/fleet/registry.js'
import { listHistories, saveHistory } from '../src/features/leaks/redis.js'
import { addInterrupted } from '../src/features/recovery/interrupted.js'
import type { Store } from '../src/redis/store.js'
import { onStage, report } from './support.js'

const RESTARTS = 1000
const BUDGET_BYTES = 2.5 * MB

const noise = (bytes: number): object => ({ text: randomBytes(bytes * 0.75).toString('base64') })

export async function budget(): Promise<void> {
  for (const interrupted of [0, 100]) await trial(interrupted)
}

function trial(interrupted: number): Promise<void> {
  const plan = { processes: { worker: 'node bench/apps/timed.mjs' } }
  return onStage(
    plan,
    async ({ heroku, fleet: { store }, redis, registered }) => {
      await heroku.scale('worker', 1)
      await registered(1)
      const [model] = await listProcesses(store)
      let peak = 0
      for (let n = 0; n < RESTARTS; n++) {
        await oneLife(store, model as ProcessRecord, n, (n * interrupted) % RESTARTS < interrupted)
        if (n % 10 === 9) peak = Math.max(peak, await ourBytes(redis))
      }
      const kept = `${(await listHistories(store)).length} histories kept`
      const figure = `${formatBytes(await ourBytes(redis))}, at most ${formatBytes(peak)}; ${kept}`
      report(`Our keys after ${RESTARTS} restarts and ${interrupted} interrupted jobs`, figure, [
        formatBytes(BUDGET_BYTES),
        peak <= BUDGET_BYTES,
      ])
    },
    ['--maxmemory', '25mb'],
  )
}

/** A full history, as `space` measures it, and perhaps an interrupted job of 50 KB. */
async function oneLife(store: Store, model: ProcessRecord, n: number, isInterrupted: boolean): Promise<void> {
  const dyno = `worker.${2 + (n % 8)}`
  const record = { ...model, dyno, id: `${dyno}/${n}`, boot: `${dyno}/${randomUUID()}`, pid: n }
  const { id, type, boot } = record
  await new Beats().send(store, record, false)
  for (let chunk = 0; chunk < 12; chunk++)
    await saveHistory(store, { id, dyno, type, pid: n }, noise(8 * KB), noise(10 * KB))
  for (const kind of ['waiting', 'restart'])
    await recordEvent(store, { at: Date.now(), kind, dyno, message: kind.repeat(30) })
  if (isInterrupted) {
    const job = {
      id: String(n),
      name: 'import',
      data: noise(50 * KB),
      options: {},
      createdAt: n,
      setAsideAt: n,
      runs: [],
    }
    await addInterrupted(store, { ...job, queue: { library: 'bullmq', name: 'work' } })
  }
  await sendOrder(store, boot, newOrder('drain', [id]), 8000)
  await lock(store, 'call', boot, id).take()
  await noteCall(store, boot, [id])
  await leave(store, record, 'for good')
}

async function ourBytes(redis: Redis): Promise<number> {
  const sizes = (await redis.keys('heroku-jobs:*')).map((key) => redis.memory('USAGE', key, 'SAMPLES', 0))
  return (await Promise.all(sizes)).reduce((sum: number, bytes) => sum + Number(bytes), 0)
}
