// How long a guarded dyno is missing after Redis fails over.
import { startMovableAddress } from '../simulator/proxies.js'
import { RedisServer } from '../simulator/redis.js'
import { sleep } from '../src/base/time.js'
import { listProcesses } from '../src/core/fleet/registry.js'
import { Store } from '../src/redis/store.js'
import { eventually, onStage, report, spread } from './support.js'

export async function failover(): Promise<void> {
  const seconds: number[] = []
  // Spread over the time between two heartbeats.
  for (let n = 0; n < 9; n++) seconds.push(await trial(n * 600))
  report('Failover to the dyno being listed again', spread(seconds, ' s'), ['10 s', Math.max(...seconds) < 10])
}

function trial(delayMs: number): Promise<number> {
  return onStage(
    { processes: { worker: 'node bench/apps/timed.mjs' } },
    async ({ heroku, server, redis, registered }) => {
      const [address, next] = [await startMovableAddress(server.port), await RedisServer.start()]
      const store = new Store({ url: next.url, app: heroku.name })
      try {
        heroku.config.JOBS_REDIS_URL = `redis://127.0.0.1:${address.port}`
        await heroku.scale('worker', 1)
        await registered(1)
        await sleep(delayMs)
        address.moveTo(next.port)
        await redis.replicaof('127.0.0.1', next.port)
        const startedAt = performance.now()
        await eventually(async () => (await listProcesses(store))[0]?.health === 'ok')
        return (performance.now() - startedAt) / 1000
      } finally {
        store.close()
        address.close()
        await next.close()
      }
    },
  )
}
