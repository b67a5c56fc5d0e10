// When may a child that is over the limit make way, and does its replacement start first?
import { ignore, steadyNow } from '../base/time.js'
import type { ManagerCalls } from '../core/managed/channel.js'
import type { Gauge } from '../core/memory/gauge.js'
import { addedBy, type Others, Uncounted } from '../core/memory/others.js'
import type { Child } from './child.js'

/** Old and new child may overlap while the dyno stays under this share of its quota. */
const ROOM = 0.9

type Request = Parameters<ManagerCalls['recycle']>[0]

export class Recycling {
  /** Recycles since the dyno was last under a limit that its children share. */
  #inVain = 0
  #own = { bytes: 0, bootBytes: 0, sharedBytes: 0, readAt: 0 }
  #bootStrayBytes = 0
  readonly #uncounted: Uncounted

  /** `gauge` reads the manager, with whatever a preboot module has started. */
  constructor(
    private readonly children: ReadonlySet<Child>,
    private readonly gauge: Gauge,
    private readonly quotaBytes: number | undefined,
    sharedVariables: string[],
    private readonly startReplacement: (child: Child) => void,
  ) {
    this.#uncounted = new Uncounted(quotaBytes, sharedVariables, () => gauge.family.scan().map(({ pid }) => pid))
  }

  /** Before the first child starts. */
  noteBoot(): void {
    this.gauge.refresh().catch(ignore)
    this.#bootStrayBytes = this.gauge.strayBytes
  }

  share(
    child: Child,
    { bytes, bootBytes, sharedBytes = 0, limitBytes = 0 }: Parameters<ManagerCalls['share']>[0],
  ): Others {
    Object.assign(child, { bytes, bootBytes, sharedBytes })
    this.#readOwn()
    const siblings = [...this.children].filter((other) => other !== child)
    const staying = siblings.filter((other) => !other.isRetiring)
    const counted = addedBy([this.#own, ...staying])
    const leavingBytes = addedBy(siblings.filter((other) => other.isRetiring)).bytes
    const isSettled = [...this.children].every((other) => other.isLingering || (!other.isRetiring && other.bytes > 0))
    // A child that comes or goes is in the cgroup's figure and not in ours.
    if (isSettled) this.#uncounted.update(bytes + counted.bytes + leavingBytes)
    const others = {
      bytes: counted.bytes + this.#uncounted.bytes,
      bootBytes: counted.bootBytes + this.#uncounted.bootBytes,
      leavingBytes,
      strayBytes: Math.max(0, this.gauge.strayBytes - this.#bootStrayBytes),
      isLargest: staying.every((other) => other.bytes <= bytes),
    }
    if (isSettled && bytes + others.bytes <= limitBytes) this.#inVain = 0
    return others
  }

  decide(child: Child, { isUrgent, isShared, wasQuick }: Request): ReturnType<ManagerCalls['recycle']> {
    const { slot } = child
    if (child.isRetiring) return slot.child === child || slot.child?.wasReady || isUrgent ? 'go' : 'starting'

    const others = [...this.children].filter((other) => other !== child)
    const isSettled = others.every((other) => other.isLingering || (!other.isRetiring && other.wasReady))
    // What one recycle frees may be enough for all.
    if (isShared && !isSettled && !isUrgent) return 'wait'
    if (isShared && this.#inVain > others.length) return 'restart the dyno'

    const rest = addedBy(others.map((other) => (other.bytes ? other : { ...child, bytes: child.bootBytes })))
    // The manager and the replacement count in full, which leaves a margin: a boot takes more than it keeps.
    const total = child.bytes + rest.bytes + this.#uncounted.bytes + this.#own.bytes + child.bootBytes
    const hasRoom = this.quotaBytes === undefined || total <= this.quotaBytes * ROOM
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

  stay(child: Child): ReturnType<ManagerCalls['stay']> {
    const { slot } = child
    child.isLingering = slot.child !== child
    if (child.isLingering) return 'replaced'
    // No recycle has happened, so none counts.
    child.isRetiring = false
    if (!slot.wasRecycled) this.#inVain = Math.max(0, this.#inVain - 1)
    slot.wasRecycled = false
    slot.quickInARow = Math.max(0, slot.quickInARow - 1)
    return 'work on'
  }

  #readOwn(): void {
    if (steadyNow() - this.#own.readAt < 500) return
    this.gauge.refresh().catch(ignore)
    const { bytes } = this.gauge.read()
    this.#own = {
      bytes,
      bootBytes: this.#own.bootBytes || bytes,
      sharedBytes: this.gauge.sharedBytes,
      readAt: steadyNow(),
    }
  }
}
