// Leaves word of this process with each beat, and looks for earlier ones that died: when it boots, and when a sibling ends.

import { createHash } from 'node:crypto'
import { readlinkSync } from 'node:fs'
import type { Sample } from '../../base/metrics.js'
import { after, cancel, coalesce, ignore, tryWithin, uptimeMs } from '../../base/time.js'
import type { Core, Feature } from '../../core/feature.js'
import type { ProcessRecord } from '../../core/fleet/registry.js'
import type { Recovery } from '../../core/jobs/attached.js'
import { heapLimitBytes, lastFullCollection, onFullCollection } from '../../machine/heap.js'
import { readStat, readText } from '../../machine/processes.js'
import { RedisTime, serverRunOf } from '../../redis/script.js'
import type { Store } from '../../redis/store.js'
import { instanceName } from '../../settings/environment.js'
import type { Inquiry } from './inquest.js'
import { endLife, type Life, noteLife, otherLives, type PastLife } from './lives.js'

const KEPT_JOBS = 25
const KEPT_HOLDERS = 50
/** Often while a quick answer would help, and then only to record the death. */
const LOOK_MS = { soon: 500, later: 10_000, soonFor: 10_000 }
/** The app may guard its process first, and its worker once it has connected. */
const WORKER_DUE_MS = 10_000
/** Of V8's limit. From there on, its next full collection may be its last. */
const FULL_HEAP = 0.7

const COUNT_MS = 500
const LEAVE_MS = 500

export function start(core: Core): Feature {
  return new Deaths(core.store() as Store, core)
}

class Deaths implements Feature {
  readonly #time = new RedisTime()
  readonly #place = ownPlace()
  readonly #stopHearingReady: () => void
  readonly #heapLimitBytes = heapLimitBytes()
  // A heap can fill between two beats.
  readonly #stopHearingCollections = onFullCollection(() => {
    if (this.#record && this.#fullHeap) this.#write().catch(ignore)
  })
  #absentSince = new Map<string, number>()
  #server: Promise<string | undefined> | undefined
  #record: ProcessRecord | undefined
  #timer: NodeJS.Timeout | undefined
  #hasLeft = false

  constructor(
    private readonly store: Store,
    private readonly needs: Core,
  ) {
    this.#stopHearingReady = store.onReady(() => {
      this.#server = undefined
      this.#absentSince.clear()
      this.look()
    })
    if (store.isUp) this.look()
    process.on('exit', this.#onExit)
  }

  onBeat(record: ProcessRecord): void {
    // A test runner ends its processes with no word.
    if (this.needs.config.isTestRun) return
    // A script that only ran is not missed.
    if (!this.#record && record.concurrency === 0 && !record.servesRequests) return
    this.#record = record
    this.#write().catch(ignore)
  }

  readonly look = (): void => void this.#look().catch(() => this.#lookAgain(LOOK_MS.later))

  onMemoryMoved(): void {
    const { meter, jobs } = this.needs
    if (this.#record) this.onBeat({ ...this.#record, rssBytes: meter.reading.bytes, jobs: jobs.list(KEPT_JOBS) })
  }

  onSiblingDied(): void {
    this.look()
  }

  async measure(): Promise<Sample[]> {
    const [{ countInterrupted }, { sampleOf }] = await Promise.all([
      import('./interrupted.js'),
      import('../../base/metrics.js'),
    ])
    return sampleOf('interrupted_jobs', await tryWithin(COUNT_MS, () => countInterrupted(this.store)))
  }

  async stop(): Promise<void> {
    this.#hasLeft = true
    cancel(this.#timer)
    this.#stopHearingReady()
    this.#stopHearingCollections()
    process.off('exit', this.#onExit)
    await tryWithin(LEAVE_MS, () => endLife(this.store, this.needs.config.me))
  }

  /** The command is on its way before the process ends. */
  readonly #onExit = (code: number): void => {
    if (code === 0 && this.needs.workload.isIdle) void this.stop()
  }

  get #fullHeap(): Life['fullHeap'] {
    const [{ heapBytes: bytes }, limitBytes] = [lastFullCollection(), this.#heapLimitBytes]
    return bytes > limitBytes * FULL_HEAP ? { bytes, limitBytes } : undefined
  }

  get #locks(): Recovery[] {
    return this.needs.workload.queues.flatMap(({ locks }) => locks?.recovery ?? [])
  }

  #serverRun(): Promise<string | undefined> {
    this.#server ??= serverRunOf(this.store).catch(ignore)
    return this.#server
  }

  readonly #write = coalesce(async () => {
    const holders = this.#locks.slice(0, KEPT_HOLDERS).map((locks) => locks.holder())
    const [server, ...held] = await Promise.all([this.#serverRun(), ...holders])
    if (this.#hasLeft || !this.#record) return
    const { id, dyno, type, boot, origin, pid, release, state, servesRequests, rssBytes, limitBytes } = this.#record
    const jobs = this.#record.jobs.filter((job) => !job.isRequest).slice(0, KEPT_JOBS)
    const told = { id, dyno, type, boot, origin, pid, release, state, servesRequests, rssBytes, limitBytes }
    await noteLife(
      this.store,
      {
        ...told,
        whyUnsubscribed: this.#record.whyUnsubscribed,
        ...this.#place,
        children: ownChildren(),
        jobs,
        holders: held,
        fullHeap: this.#fullHeap,
        server,
      } satisfies Life,
      this.#time,
    )
  })

  readonly #look = coalesce(async () => {
    if (this.#hasLeft) return
    const { store } = this
    const askedAtMs = uptimeMs()
    const [lives, server] = await Promise.all([otherLives(store, this.needs.config.me), this.#serverRun()])
    const unsure = new Map<string, number>()
    for (const life of lives) {
      const since = this.#absentSince.get(life.id) ?? performance.now()
      const look = { server, askedAtMs, absentMs: performance.now() - since }
      if (!(await this.#settle(life, look))) unsure.set(life.id, since)
    }
    this.#absentSince = unsure
    const isNews = [...unsure.values()].some((since) => performance.now() - since < LOOK_MS.soonFor)
    if (unsure.size > 0) this.#lookAgain(isNews ? LOOK_MS.soon : LOOK_MS.later)
  })

  /** False if it needs another look. */
  async #settle(life: PastLife, look: Pick<Inquiry, 'server' | 'askedAtMs' | 'absentMs'>): Promise<boolean> {
    const { server, absentMs } = look
    const { config, log, manager } = this.needs
    const { store } = this
    const locks = this.#locks
    const { verdictOn, returnJobsAndReport } = await import('./inquest.js')
    const verdict = await verdictOn(life, { ...look, config, store, machine: this.#place.machine, locks })
    if (verdict === 'alive' || verdict === 'unsure') return verdict === 'alive'
    const hasItsQueues = life.holders.every((holder) => locks.some(({ queue }) => queue === holder.queue))
    if (verdict === 'dead' && !hasItsQueues && absentMs < WORKER_DUE_MS) return false
    // A process that shuts down while Redis is out cannot say so.
    const mayHaveShutDown = verdict === 'unheard' || life.server !== server
    if (!(await endLife(store, life))) return true
    const signal = life.boot === config.me.boot ? await manager?.call('signalThatEnded', life.pid, 250) : undefined
    const how = { mayHaveShutDown, signal, dryRun: config.settings.dryRun }
    await returnJobsAndReport(life, verdict === 'dead' ? locks : [], how, log)
    return true
  }

  #lookAgain(ms: number): void {
    cancel(this.#timer)
    if (!this.#hasLeft) this.#timer = after(ms, this.look)
  }
}

export type Whereabouts = Pick<Life, 'machine' | 'pidStartedAt' | 'group'>

const KEPT_CHILDREN = 100

/** Containers on one host share its kernel, and each numbers its processes apart. */
export function ownPlace(): Whereabouts {
  try {
    const parts = [instanceName(), readText('/proc/sys/kernel/random/boot_id'), readlinkSync('/proc/self/ns/pid')]
    const machine = createHash('sha256').update(parts.join()).digest('hex').slice(0, 16)
    const stat = readStat(process.pid)
    return { machine, pidStartedAt: stat?.startedAt, group: stat?.group }
  } catch {
    return {}
  }
}

export function ownChildren(): Life['children'] {
  const pids = readText(`/proc/self/task/${process.pid}/children`).match(/\d+/g) ?? []
  return pids.slice(0, KEPT_CHILDREN).map((pid) => [Number(pid), readStat(Number(pid))?.startedAt ?? 0])
}
