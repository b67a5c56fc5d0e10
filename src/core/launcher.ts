// Starts what the settings ask for, and stops it all again.

import { afterFreeTime, cancel, every, ignore, stayAlive, tryWithin } from '../base/time.js'
import { type Address, addressOf } from '../redis/connection.js'
import { shareStore } from '../redis/store.js'
import type { SettingOptions } from '../settings/table.js'
import type { ListedFeature } from './feature.js'
import { Heartbeat, oldestJobMsOf, recordOf } from './fleet/heartbeat.js'
import type { Answerers } from './fleet/questions.js'
import type { ProcessRecord } from './fleet/registry.js'
import { makeParts, type Parts } from './parts.js'
import type { Platform } from './platform.js'
import { dumpOf, LimitationLog, logBoot } from './process/reports.js'
import { type GuardedThreads, NO_MAIN_THREAD } from './process/threads.js'
import { onPrimaryGone } from './shutdown/last-act.js'
import { shutDown } from './shutdown/shutdown.js'
import { AFTER_TIMEOUT_MS } from './shutdown/time.js'

/** How long the first job waits for a Redis that does not answer, without and with time in which the event loop is blocked. */
const FIRST_ORDERS_MS = { free: 2000, inAll: 60_000 }
const TICK_MS = 1000
const MEASURE_MS = 300

export class Launcher {
  readonly parts: Parts
  readonly #started = new Set<string>()
  readonly #cleanUps: (() => unknown)[] = []
  #limitations: LimitationLog | undefined
  #hasPausedForOrders = false
  #closed: Promise<void> | undefined

  /** `onClosed` is called when the guard has closed and the process lives on. */
  constructor(
    list: ListedFeature[],
    private readonly onClosed: () => void,
  ) {
    this.parts = makeParts(list, () => this.close())
    const { manager, state, workload, exit, features } = this.parts
    features.startUnconditional()
    manager?.reportOn({ state, workload, hasStarted: () => this.#started.size > 0 })
    manager?.answerWith({
      health: () => features.tell('health')[0],
      metrics: () => features.tell('prometheusMetrics')[0],
      ending: () => exit.noteNoPlatformAsked(),
      ping: ignore,
    })
    manager?.onGone(() => exit.withNoSignal(0))
  }

  /** A wrong option throws, and changes nothing. */
  configure(options: SettingOptions): void {
    const { config, state } = this.parts
    config.add(options)
    if (this.#hasPausedForOrders || !config.settings.redisUrl) return
    // A dyno that boots during `jobs:hold` must not take a job before it has heard of that.
    this.#hasPausedForOrders = true
    state.pause('starting', FIRST_ORDERS_MS.inAll)
    afterFreeTime(FIRST_ORDERS_MS.free, () => state.endPause('starting'))
  }

  /** Called again when options or workers are added. */
  update(): void {
    const { config, log, jobs, workload, memoryCheck, boots, exit, manager, mainThread, features, later } = this.parts
    const { settings, platform, problems, doubts } = config
    for (const queue of workload.queues) queue.locks?.stallLimit?.update()
    this.#once('fleet', addressOf(settings, platform), (address) => this.#joinFleet(address))
    const isCounted = platform.exitCost?.restarts !== undefined && !config.restartsInPlace && !process.send
    this.#once('count of boots', isCounted && !config.isTestRun, () => boots.count(later.store))
    this.#once('boot line', true, () => logBoot(this.parts))
    for (const problem of problems)
      this.#once(problem, true, () =>
        log.say(doubts.includes(problem) ? 'warn' : 'error', problem, { event: 'setting' }),
      )
    this.#logWarnings()
    this.#once('platform API', platform.attend, (attend) => this.#attendToPlatform(attend))
    this.#once('watch on the main thread', !config.isTestRun && mainThread, (link) =>
      workload.addGap(() => (link.isMissing ? NO_MAIN_THREAD : undefined)),
    )
    this.#once('watch on the parent process', process.send !== undefined && !manager, () =>
      this.#cleanUps.push(onPrimaryGone(() => exit.inHaste("The cluster's primary process has ended"))),
    )
    memoryCheck.update()
    features.startWanted()
    features.tell('update')
    this.#once('timer', true, () => {
      const timer = every(TICK_MS, () => {
        features.startWanted()
        jobs.tellEnded()
      })
      this.#cleanUps.push(() => cancel(timer))
    })
    this.#limitations ??= new LimitationLog(log, workload, () => later.heartbeat?.refresh())
    this.#limitations.look()
    later.heartbeat?.refresh()
    manager?.tellStatus()
  }

  /** In the main thread: passes signals on to the guards in these threads, and waits for them in a shutdown. */
  adoptThreads(threads: GuardedThreads): void {
    const { exit, workload, later } = this.parts
    later.threads = threads
    threads.stopReason = () => exit.reason
    threads.onExit = (code) => exit.withNoSignal(code)
    workload.hasGuardedThreads = () => threads.size > 0
  }

  /** Shuts down and stops every part, once. */
  close(): Promise<void> {
    this.#closed ??= this.#shutDownAndStop()
    return this.#closed
  }

  #once<Wanted>(part: string, wanted: Wanted | false | undefined, start: (wanted: Wanted) => unknown): void {
    if (!wanted || this.#started.has(part)) return
    this.#started.add(part)
    ;(async () => start(wanted))().catch((error) => this.parts.log.onError(`start the ${part}`, error))
  }

  #logWarnings(): void {
    const { config, log } = this.parts
    for (const { check, detail, fix } of config.warnings)
      this.#once(detail, true, () => log.say('warn', `${detail} ${fix.split('\n')[0]}`, { event: 'platform', check }))
  }

  #attendToPlatform(attend: NonNullable<Platform['attend']>): void {
    const { config, jobs, siblings, signals, mainThread, later } = this.parts
    const onChange = (): void => {
      this.#logWarnings()
      later.heartbeat?.refresh()
      // The main thread must hear of a longer deadline.
      if (mainThread && !this.#closed) signals.listen()
    }
    this.#cleanUps.push(attend({ oldestJobMs: () => oldestJobMsOf(config.me, jobs, siblings()), onChange }))
  }

  #joinFleet(address: Address): void {
    const { parts } = this
    const { state, jobs, meter, orders, manager, changes, lastAct, later } = parts
    const { tell } = parts.features
    const { store, release } = shareStore(address)
    const record = (): ProcessRecord => {
      const whyUnsubscribed = store.refusal ?? store.deafness
      const own = { ...recordOf({ ...parts, processes: manager?.briefing.processes }), whyUnsubscribed }
      return Object.assign(own, ...tell('addToRecord'))
    }
    const answerers: Answerers = {
      report: () => tryWithin(MEASURE_MS, () => meter.measure()).then(record),
      dump: () => dumpOf(jobs),
    }
    later.store = store
    later.heartbeat = new Heartbeat(store, {
      ...parts,
      isManaged: manager !== undefined,
      record,
      obey: (stored) => orders.follow(stored),
      onFirstOrders: () => state.endPause('starting'),
      onSiblings: changes.notify,
      rssBytes: () => meter.reading.bytes,
      answerers: () => Object.assign({}, ...tell('answerers'), answerers),
      onBeat: (written) => tell('onBeat', written),
      onSiblingDied: () => tell('onSiblingDied'),
    })
    this.#cleanUps.push(() => lastAct.afterwards(release))
  }

  async #shutDownAndStop(): Promise<void> {
    const { log, jobs, restarts, exit, lastAct, signals, mainThread, later } = this.parts
    const letGo = stayAlive()
    // What is closed from here on is not missing.
    this.#limitations?.stop()
    const drained = shutDown(this.parts)
    const threadsEnded = later.threads?.shutDown(AFTER_TIMEOUT_MS)
    void restarts.stop()
    await drained.catch((error) => log.onError('shut down cleanly', error))
    await Promise.all([this.#stopParts().catch((error) => log.onError('leave the fleet', error)), threadsEnded])
    if (jobs.kept.size === 0) await lastAct.run()
    if (mainThread || !exit.isUnderWay) signals.stopListeningAfter(lastAct)
    if (!exit.isUnderWay) {
      later.threads?.forgetStop()
      this.onClosed()
    }
    letGo()
  }

  async #stopParts(): Promise<void> {
    const { memoryCheck, features, manager, later } = this.parts
    memoryCheck.stop()
    this.#limitations?.stop()
    await Promise.all([features.stop(), later.heartbeat?.leave(), manager?.call('leaving', undefined, 250)])
    for (const cleanUp of this.#cleanUps.splice(0)) await tryWithin(100, cleanUp)
  }
}
