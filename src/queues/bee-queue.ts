// Bee-Queue 2. It can close but not pause, so a gate holds the fetch.
import { hasMethods, type QueueAdapter } from './adapter.js'
import { Gate, InFlight } from './gate.js'

interface Job {
  id: string
}

interface Multi {
  lrem(key: string, count: number, id: string): Multi
  srem(key: string, id: string): Multi
  rpush(key: string, id: string): Multi
  exec(done: (error: Error | null) => void): void
}

interface Queue {
  name: string
  /** Bee-Queue's word for closed. */
  paused: boolean
  concurrency?: number
  handler: (job: Job) => Promise<unknown>
  client: { multi(): Multi }
  toKey(name: string): string
  _getNextJob(): Promise<Job | null>
  _runJob(job: Job): Promise<unknown>
  close(timeoutMs: number): Promise<void>
}

export const beeQueue: QueueAdapter<Queue> = {
  name: 'bee-queue',
  matches: (target) => hasMethods(target, '_getNextJob', '_runJob', 'createJob'),
  attach(queue, jobs) {
    const { _getNextJob: getNextJob, _runJob: runJob } = queue
    const gate = new Gate()
    const inFlight = new InFlight()
    let isWrapped = false

    const handBack = ({ id }: Job): Promise<void> =>
      new Promise((resolve, reject) => {
        const moves = queue.client.multi().lrem(queue.toKey('active'), 0, id).srem(queue.toKey('stalling'), id)
        moves.rpush(queue.toKey('waiting'), id).exec((error) => (error ? reject(error) : resolve()))
      })

    queue._getNextJob = async () => {
      for (;;) {
        await gate.pass()
        const job = await getNextJob.call(queue)
        // A fetch that was blocked when we went quiet cannot be called off.
        if (!job || !gate.isShut) return job
        await inFlight.add(handBack(job))
      }
    }
    queue._runJob = (job) => {
      if (!isWrapped) {
        const { handler, name } = queue
        queue.handler = (taken) =>
          jobs.run({ name, id: taken.id, queue: name, handBack: () => handBack(taken) }, () => handler(taken))
        isWrapped = true
      }
      return inFlight.add(runJob.call(queue, job))
    }

    return {
      queue: queue.name,
      concurrency: () => queue.concurrency ?? 0,
      quiet: () => gate.shut(),
      resume: () => gate.open(),
      isSettling: () => inFlight.count > 0,
      isClosed: () => queue.paused && inFlight.count === 0,
      // It reports a timeout for the jobs that we handed back.
      close: (force) => queue.close(force ? 1 : 1000).catch(() => {}),
      address: async () => ({ library: 'Bee-Queue', name: queue.name }),
      limits: ['Bee-Queue jobs have no names, no abort signal, and no interrupted, retry or dead set.'],
    }
  },
}
