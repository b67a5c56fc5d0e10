// Bull 4. Its own local pause drops the blocking connection, which can strand a job, so a gate holds the fetch.
import { ignore } from '../base/time.js'
import { hasMethods, type QueueAdapter } from './adapter.js'
import { Gate, InFlight } from './gate.js'

interface Job {
  id: string | number
  name: string
}

type Handler = (job: Job) => Promise<unknown>

interface Queue {
  name: string
  token: string
  closing?: Promise<void>
  handlers: Record<string, Handler>
  processing: object
  childPool?: { retained: Record<string, { kill(signal: string): void }> }
  client: { retryJob(keysAndArguments: unknown[]): Promise<number> }
  toKey(name: string): string
  getNextJob(): Promise<Job | undefined>
  moveToActive(id?: string): Promise<Job | undefined>
  processJob(job: Job | undefined, notFetch?: boolean): Promise<unknown>
  close(doNotWait: boolean): Promise<void>
}

export const bull: QueueAdapter<Queue> = {
  name: 'bull',
  matches: (target) => hasMethods(target, 'processJob', 'setHandler', 'getNextJob'),
  attach(queue, jobs) {
    const { getNextJob, moveToActive, processJob, close } = queue
    const gate = new Gate()
    const inFlight = new InFlight()
    const wrapped = new WeakSet<Handler>()

    // This script moves a locked job and leaves its attempts alone.
    const handBack = (job: Job): Promise<unknown> => {
      const keys = ['active', 'wait', String(job.id), 'meta-paused', 'paused', 'stalled', 'priority']
      return queue.client.retryJob([...keys.map((key) => queue.toKey(key)), 'RPUSH', job.id, queue.token])
    }

    queue.getNextJob = () => (gate.isShut ? gate.pass().then(() => undefined) : getNextJob.call(queue))
    queue.moveToActive = (id) => inFlight.add(moveToActive.call(queue, id))
    queue.processJob = (job, notFetch) => {
      if (!job) return processJob.call(queue, job)
      if (gate.isShut) return inFlight.add(handBack(job).then(ignore))
      const key = queue.handlers[job.name] ? job.name : '*'
      const handler = queue.handlers[key]
      if (handler && !wrapped.has(handler)) {
        const guarded: Handler = (taken) => {
          const name = taken.name === '__default__' ? queue.name : taken.name
          return jobs.run({ name, id: String(taken.id), queue: queue.name, handBack: () => handBack(taken) }, () =>
            handler(taken),
          )
        }
        wrapped.add(guarded)
        queue.handlers[key] = guarded
      }
      return inFlight.add(processJob.call(queue, job, notFetch))
    }
    // Closing waits for every fetch, and so for those at the gate.
    queue.close = (doNotWait) => {
      const closed = close.call(queue, doNotWait)
      gate.open()
      return closed
    }

    return {
      queue: queue.name,
      concurrency: () => Object.keys(queue.processing).length,
      quiet: () => void (queue.closing || gate.shut()),
      resume: () => gate.open(),
      isSettling: () => inFlight.count > 0,
      isClosed: () => queue.closing !== undefined && inFlight.count === 0,
      close(force) {
        if (force) for (const child of Object.values(queue.childPool?.retained ?? {})) child.kill('SIGKILL')
        return queue.close(force)
      },
      address: async () => ({ library: 'Bull', name: queue.name }),
      limits: ['Bull jobs get no abort signal, and no interrupted, retry or dead set.'],
    }
  },
}
