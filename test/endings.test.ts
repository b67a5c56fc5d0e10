// Endings that the generated twins do not play.
import { describe, expect } from 'vitest'
import { test } from './support/world.js'

async function started(world, env) {
  await world.start()
  const worker = world.local(env)
  await world.saw({ app: 'ready' })
  return worker
}

describe.concurrent('after our abort', () => {
  for (const SANDBOX of ['', '1']) {
    test(`a job that returns is handed back${SANDBOX && ', also from a sandbox'}`, async ({ world }) => {
      const worker = await started(world, { JOBS_SHUTDOWN_TIMEOUT: '100ms', SANDBOX })
      const { id } = await world.running({ gate: 'never', returnsOnAbort: true })
      worker.kill('SIGTERM')
      await worker.ended
      expect([await world.queue.getJobState(id), (await world.queue.getJob(id)).attemptsMade]).toEqual(['waiting', 0])
    })
  }
})
