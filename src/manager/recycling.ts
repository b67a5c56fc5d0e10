// When may a child that is over the limit make way, and does its replacement start first?
import { ignore } from '../base/time.js'
import type { Others } from '../memory/others.js'
import { readBeyondRss } from '../memory/processes.js'
import type { ManagerCalls } from './channel/channel.js'
import type { Child } from './child.js'

/** Old and new child may overlap while the dyno stays under this share of its quota. */
const ROOM = 0.9

type Request = Parameters<ManagerCalls['recycle']>[0]

export class Recycling {
  /** Recycles since the dyno was last under a limit that its children share. */
  #inVain = 0
  #own = { bytes: 0, bootBytes: 0, readAt: 0 }

  constructor(
    private readonly children: ReadonlySet<Child>,
    private readonly quotaBytes: number | undefined,
    private readonly startReplacement: (child: Child) => void,
  ) {
    this.#own.bytes = process.memoryUsage.rss()
  }

  share(child: Child, own: Parameters<ManagerCalls['share']>[0]): Others {
    child.bytes = own.bytes
    child.bootBytes = own.bootBytes
    this.#readOwn().catch(ignore)
    const staying = [...this.children].filter((other) => other !== child && !other.isRetiring)
    const others = {
      bytes: this.#own.bytes + sum(staying, (other) => other.bytes),
      bootBytes: this.#own.bootBytes + sum(staying, (other) => other.bootBytes),
      isLargest: staying.every((other) => other.bytes <= own.bytes),
    }
    const isSettled = [...this.children].every((other) => !other.isRetiring && other.bytes > 0)
    if (isSettled && own.bytes + others.bytes <= (own.limitBytes ?? 0)) this.#inVain = 0
    return others
  }

  decide(child: Child, { isUrgent, isShared, wasQuick }: Request): ReturnType<ManagerCalls['recycle']> {
    const { slot } = child
    if (child.isRetiring) return slot.child === child || slot.child?.wasReady || isUrgent ? 'go' : 'starting'

    const others = [...this.children].filter((other) => other !== child)
    const isSettled = others.every((other) => !other.isRetiring && other.wasReady)
    // What one recycle frees may be enough for all.
    if (isShared && !isSettled && !isUrgent) return 'wait'
    if (isShared && this.#inVain > others.length) return 'restart the dyno'

    const total = this.#own.bytes + sum([...this.children], (other) => other.bytes || child.bootBytes)
    const hasRoom = this.quotaBytes === undefined || total + child.bootBytes <= this.quotaBytes * ROOM
    if (!hasRoom) {
      // With its last child gone the port would close, and the router keeps sending.
      if (child.status?.servesRequests && !others.some((other) => other.status?.servesRequests && !other.isRetiring)) {
        return others.length > 0 && !isUrgent && !isSettled ? 'wait' : 'restart the dyno'
      }
      if (!isSettled && !isUrgent) return 'wait'
    }

    child.isRetiring = true
    slot.wasRecycled = !isShared
    slot.quickInARow = wasQuick ? slot.quickInARow + 1 : 0
    if (isShared) this.#inVain++
    if (!hasRoom) return 'go'
    this.startReplacement(child)
    return 'starting'
  }

  /** The manager, with whatever a preboot module has started. */
  async #readOwn(): Promise<void> {
    if (Date.now() - this.#own.readAt < 500) return
    this.#own.readAt = Date.now()
    const { swapBytes, childBytes } = await readBeyondRss([...this.children].map((child) => child.pid))
    this.#own.bytes = process.memoryUsage.rss() + swapBytes + childBytes
    this.#own.bootBytes ||= this.#own.bytes
  }
}

function sum(children: Child[], of: (child: Child) => number): number {
  return children.reduce((total, child) => total + of(child), 0)
}
