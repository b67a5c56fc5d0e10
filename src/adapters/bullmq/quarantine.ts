// Routes jobs by name to a second queue, where they are added.
import type { JobsOptions, Queue } from 'bullmq'
import { ignore } from '../../base/time.js'
import { baseClassOf } from './internals.js'

export function quarantineName(queue: string): string {
  return `${queue}-quarantine`
}

/** A flow's child and a repeating job are tied to their queue. */
export function canMove(options: JobsOptions | undefined): boolean {
  return !options?.parent && !(options && 'repeat' in options && options.repeat)
}

/** Makes `add` and `addBulk` send the listed names to the quarantine queue. */
export function routeByName(
  queue: Queue,
  listed: () => Promise<ReadonlySet<string>>,
  onClose: () => void,
  onFirstRouted: () => void = ignore,
): void {
  const [add, addBulk, close] = [queue.add.bind(queue), queue.addBulk.bind(queue), queue.close.bind(queue)]
  let second: Queue | undefined
  const quarantined = (): Queue => {
    if (second) return second
    second = new (baseClassOf<typeof Queue>(queue, 'addBulk'))(quarantineName(queue.name), queue.opts)
    onFirstRouted()
    // The same Redis serves both, so the app hears of its errors from its own queue.
    return second.on('error', ignore)
  }

  queue.add = async (name, data, options) =>
    (await listed()).has(name) && canMove(options) ? quarantined().add(name, data, options) : add(name, data, options)

  queue.addBulk = async (jobs) => {
    const names = await listed()
    const moves = jobs.map((job) => names.has(job.name) && canMove(job.opts))
    if (!moves.includes(true)) return addBulk(jobs)
    const [stayed, moved] = await Promise.all([
      addBulk(jobs.filter((_, index) => !moves[index])),
      quarantined().addBulk(jobs.filter((_, index) => moves[index])),
    ])
    return moves.flatMap((isMoved) => (isMoved ? moved : stayed).shift() ?? [])
  }

  queue.close = async () => {
    onClose()
    await Promise.all([close(), second?.close()])
  }
}
