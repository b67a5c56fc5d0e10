// Makes the parts of a guard, gives each what it needs, and starts and stops them. No part is connected anywhere else.
import { isMainThread } from 'node:worker_threads'
import type { State } from '../base/state.js'
import { afterFreeTime, Changes, systemClock as clock, stayAlive, tryWithin } from '../base/time.js'
import { type Address, addressOf } from '../fleet/address.js'
import { redisCoordinator } from '../fleet/redis-coordinator.js'
import type { ProcessRecord } from '../fleet/registry.js'
import { type Store, shareStore } from '../fleet/store.js'
import { gate } from '../intrusion/gate.js'
import type { Briefing } from '../manager/channel/channel.js'
import type { ManagerLink } from '../manager/channel/link.js'
import type { Notifier } from '../notify/notifier.js'
import type { Subject } from '../platform/liveness-server.js'
import { thisMachine as machine } from '../platform/machine.js'
import type { Platform } from '../platform/platform.js'
import { AFTER_TIMEOUT_MS } from '../platform/shutdown-time.js'
import type { JobRunner } from '../queues/adapter.js'
import type { GuardForAdapters } from '../queues/attached.js'
import { briefingFromManager } from '../settings/environment.js'
import type { SettingOptions } from '../settings/table.js'
import { Causes } from './causes/list.js'
import { Deaths } from './deaths/deaths.js'
import { guardForAdapters } from './jobs/guard-for-adapters.js'
import { runnerForOwnAdapters } from './jobs/own-adapter.js'
import { RunningJobs } from './jobs/running-jobs.js'
import { Workload } from './jobs/workload.js'
import { History } from './leaks/history.js'
import { LeakFinder } from './leaks/leak-finder.js'
import { Sandboxes } from './leaks/sandboxes.js'
import { LeakWatchScheduler } from './leaks/watch-scheduler.js'
import { Config } from './process/config.js'
import { AppHooks } from './process/hooks.js'
import { KillLine } from './process/kill-line.js'
import { isOnlyForMemory } from './process/lifecycle.js'
import { ProcessLog } from './process/log.js'
import { MemoryMeter } from './process/memory-meter.js'
import { Orders } from './process/orders.js'
import { ProcessState } from './process/state.js'
import { type GuardedThreads, MainThread, NO_MAIN_THREAD } from './process/threads.js'
import { answerersOf } from './reports/answers.js'
import { logBoot } from './reports/boot-line.js'
import { logDump } from './reports/dump.js'
import { Heartbeat } from './reports/heartbeat.js'
import { LimitationLog } from './reports/limitations.js'
import type { Liveness } from './reports/liveness.js'
import { ManagerStatus } from './reports/manager-status.js'
import { Monitoring } from './reports/monitoring.js'
import { oldestJobMsOf } from './reports/oldest-job.js'
import { recordOf } from './reports/record.js'
import { Boots } from './restart/boots.js'
import { RestartRequests } from './restart/requests.js'
import { Exit } from './shutdown/exit.js'
import { LastAct } from './shutdown/last-act.js'
import { onPrimaryGone } from './shutdown/primary.js'
import { shutDown } from './shutdown/shutdown.js'
import { Signals } from './shutdown/signals.js'
import { lastActForKept, logHandBack } from './shutdown/unfinished.js'

/** How long the first job waits for a Redis that does not answer, without and with time in which the event loop is blocked. */
const FIRST_ORDERS_MS = { free: 2000, inAll: 60_000 }

export interface Parts {
  config: Config
  log: ProcessLog
  hooks: AppHooks
  state: ProcessState
  jobs: RunningJobs
  workload: Workload
  signals: Signals
  forAdapters: GuardForAdapters
  forOwnAdapters: JobRunner
  /** A wrong option throws, and changes nothing. */
  configure(options: SettingOptions): void
  /** Starts what the settings ask for and is not yet running. Called again when options or workers are added. */
  update(): void
  /** In the main thread: passes signals on to the guards in these threads, and waits for them in a shutdown. */
  adoptThreads(threads: GuardedThreads): void
  /** Shuts down and stops every part, once. */
  close(): Promise<void>
}

/** `onClosed` is called when the guard has closed and the process lives on. */
export function wire(onClosed: () => void): Parts {
  // These come later, or never.
  let sharedStore: Store | undefined
  let heartbeat: Heartbeat | undefined
  let startedLiveness: Liveness | undefined
  let managerStatus: ManagerStatus | undefined
  let limitations: LimitationLog | undefined
  let notifier: Notifier | undefined
  let threads: GuardedThreads | undefined
  let closed: Promise<void> | undefined
  let hasPausedForOrders = false
  const started = new Set<string>()
  const cleanUps: (() => unknown)[] = []
  const store = (): Store | undefined => sharedStore
  const coordinator = redisCoordinator(store)
  const changes = new Changes()
  const siblings = (): ProcessRecord[] => heartbeat?.siblings ?? []

  // This process.
  const briefing = briefingFromManager<Briefing>()
  const manager = briefing && linkTo(briefing)
  const mainThread = isMainThread ? undefined : new MainThread()
  const config = new Config(briefing?.boot)
  const log = new ProcessLog(config, store, (event) => notifier?.tell(event))
  const hooks = new AppHooks(log.onError)
  const state = new ProcessState(clock, onChange)
  const sandboxes = new Sandboxes()
  const meter = new MemoryMeter({
    sandboxPids: () => sandboxes.pids,
    config,
    manager,
    siblings,
    runningJobs: () => jobs.runs.map(({ job }) => job),
    oldestJobMs: () => jobs.oldestMs,
  })
  const killLine = new KillLine(config, meter)
  const orders = new Orders({
    config,
    log,
    state,
    machine,
    siblings,
    takesJobs: () => workload.takesJobs,
    exit: () => exit.forRestart('dyno'),
  })

  // Jobs run.
  const jobs: RunningJobs = new RunningJobs(
    {
      beforeFirst: () => meter.endBoot(),
      observers: [
        ({ job, outcome, startedAt, endedAt }) => {
          const name = outcome === 'handed_back' ? job.name : history.recorder.note(job.name, job.queue)
          monitoring.note(job, name, outcome, endedAt, endedAt - startedAt)
        },
        (run) => logHandBack(log, run),
      ],
      checkMemory: ({ job, startedAt, endedAt }) => causes.afterJob(job, endedAt, endedAt - startedAt),
      onQuietActivity: () => workload.noteActivity(),
      onError: log.onError,
    },
    { lockSlackMs: () => workload.lockSlackMs, onChange: (isAnyKept) => onKept(isAnyKept) },
  )
  const workload: Workload = new Workload(jobs, config, log.onError, () => {
    heartbeat?.refresh()
    changes.notify()
  })
  const lastAct = new LastAct()
  const onKept = lastActForKept({ jobs, workload, lastAct, state })
  const forAdapters = guardForAdapters({
    config,
    log,
    hooks,
    state,
    jobs,
    workload,
    store,
    onSandbox: sandboxes.add,
    waitsForApp: () => exit.waitsForApp,
    shutdownTimeoutMs: () => exit.time.jobsMs,
  })
  const forOwnAdapters = runnerForOwnAdapters({ jobs, store, firstOrders: () => state.endOf('starting') })

  gate.app = {
    // The watchdog would blame the app for a pause of ours.
    lockSlackMs: () => Math.min(workload.lockSlackMs, config.settings.watchdogMs || Number.POSITIVE_INFINITY),
    isDryRun: () => config.settings.dryRun,
    onSkipped: (purpose, why) =>
      log.report('info', 'skipped', `${config.me.dyno} skipped a measurement for ${purpose}, because ${why}.`),
  }

  // A cause is noticed, and a restart is decided.
  const boots = new Boots(config)
  const restarts = new RestartRequests({
    boots,
    config,
    log,
    hooks,
    state,
    jobs,
    workload,
    killLine,
    manager,
    coordinator,
    machine,
    clock,
    changes,
    siblings,
    findings: () => leakFinder.conclude(),
    mainStep: () => meter.mainStep,
    exit: (scope) => exit.forRestart(scope),
  })
  const causes: Causes = new Causes({ config, log, restarts, jobs, meter, orders, store, siblings, liveness, briefing })

  // The process shuts down.
  const exit: Exit = new Exit({
    config,
    log,
    manager,
    mainThread,
    lastAct,
    close,
    closeTheRest: () => void workload.close({ force: true }, 1000),
    appListensFor: (signal) => signals.appListensFor(signal),
  })
  const signals: Signals = new Signals({
    config,
    log,
    state,
    exit(signal) {
      jobs.noteStopSignal()
      exit.onSignal(signal)
    },
    onOverheard: () => exit.onOverheard(),
    threads: () => threads,
    mainThread,
    hurry() {
      jobs.noteDeveloperStop()
      exit.inHaste('Ctrl-C was pressed again')
    },
    dump: () => logDump({ config, log, state, jobs, workload }),
  })

  // It looks for leaks.
  const history = new History({ config, jobs, timeline: meter.timeline, hasThreads: () => sandboxes.hasThreads, store })
  const leakFinder = new LeakFinder({ config, log, history, sandboxes, meter, jobs, store, ownParts })
  const watchScheduler = new LeakWatchScheduler({ config, log, state, jobs, meter, leakFinder, store })

  // It reports.
  const index = briefing?.index
  const monitoring: Monitoring = new Monitoring({ config, log, state, jobs, workload, meter, leakFinder, store, index })
  const subject: Subject = { health: async () => liveness().health(), metrics: () => monitoring.prometheusMetrics() }
  if (manager) {
    managerStatus = new ManagerStatus(manager, { state, workload, hasStarted: () => started.size > 0 })
    manager.answerWith({ ...subject, ending: () => exit.noteNoPlatformAsked() })
    manager.onGone(() => exit.withNoSignal(0))
  }

  return {
    config,
    log,
    hooks,
    state,
    jobs,
    workload,
    signals,
    forAdapters,
    forOwnAdapters,
    configure,
    update,
    adoptThreads,
    close,
  }

  function onChange(now: State, previous: State): void {
    jobs.quiet = now === 'working' ? undefined : isOnlyForMemory(state.life) ? 'for memory' : 'for another reason'
    workload.setHolds(now, state.holds)
    managerStatus?.tell()
    heartbeat?.refresh()
    if (now === previous) return
    const [unseen] = now === 'quiet' ? workload.unseen : []
    if (unseen) log.say('warn', `${config.me.dyno} was told to take no jobs, but some may go on starting. ${unseen}`)
    else log.say('info', `${config.me.dyno} is ${now}.`, { state: now, previous, busy: jobs.busy, holds: state.holds })
    hooks.emit('state', { state: now, previous })
  }

  function configure(options: SettingOptions): void {
    config.add(options)
    if (hasPausedForOrders || !config.settings.redisUrl) return
    // A dyno that boots during `jobs:hold` must not take a job before it has heard of that.
    hasPausedForOrders = true
    state.change({ kind: 'pause', reason: 'starting', forMs: FIRST_ORDERS_MS.inAll })
    afterFreeTime(FIRST_ORDERS_MS.free, onFirstOrders)
  }

  function ownParts(): object[] {
    const parts = [config, log, state, meter, jobs, workload, restarts, causes, history, leakFinder, sandboxes]
    return [...parts, forAdapters, watchScheduler, monitoring, heartbeat, sharedStore].filter(
      (part) => part !== undefined,
    )
  }

  function onFirstOrders(): void {
    if (state.isPausedFor('starting')) state.change({ kind: 'end pause', reason: 'starting' })
  }

  function update(): void {
    const { settings, problems, doubts } = config
    const hasPort = settings.livenessPort !== undefined
    for (const queue of workload.queues) queue.locks?.stallLimit?.update()
    once('fleet', addressOf(settings, config.platform), joinFleet)
    const isCounted = config.platform.exitCost?.restarts !== undefined && !config.restartsInPlace && !process.send
    once('count of boots', isCounted && !config.isTestRun, () => boots.count(store()))
    once('notifier', settings.notifyUrl, startNotifier)
    once('boot line', true, () =>
      logBoot(log, {
        config,
        names: workload.names,
        wouldChange: [...new Set(workload.queues.flatMap(({ locks }) => locks?.stallLimit?.dryRun ?? []))],
        hasRedis: store() !== undefined,
        isManaged: manager !== undefined,
        smallHeap: meter.smallHeap,
      }),
    )
    for (const problem of problems)
      once(problem, true, () => log.say(doubts.includes(problem) ? 'warn' : 'error', problem, { event: 'setting' }))
    logWarnings()
    once('platform API', config.platform.attend, attendToPlatform)
    once('watch on the main thread', !config.isTestRun && mainThread, (link) =>
      workload.addMissingFeature(() => (link.isMissing ? NO_MAIN_THREAD : undefined)),
    )
    once('watch on the parent process', process.send !== undefined, watchParent)
    limitations ??= new LimitationLog(log, workload, () => heartbeat?.refresh())
    limitations.look()
    once('pidfile', !manager && settings.pidfile, async (file) => {
      cleanUps.push((await import('../platform/pidfile.js')).writePidfile(file))
    })
    causes.update()
    monitoring.update()
    once('liveness check', hasPort || hooks.has('onProof'), liveness)
    once('liveness server', !manager && hasPort, async () => {
      const server = (await import('../platform/liveness-server.js')).serveLiveness(settings, subject, log.say)
      cleanUps.push(() => server.close())
    })
    heartbeat?.refresh()
    managerStatus?.tell()
  }

  function once<Wanted>(part: string, wanted: Wanted | false | undefined, start: (wanted: Wanted) => unknown): void {
    if (!wanted || started.has(part)) return
    started.add(part)
    ;(async () => start(wanted))().catch((error) => log.onError(`start the ${part}`, error))
  }

  function logWarnings(): void {
    for (const { check, detail, fix } of config.warnings)
      once(detail, true, () => log.say('warn', `${detail} ${fix.split('\n')[0]}`, { event: 'platform', check }))
  }

  function attendToPlatform(attend: NonNullable<Platform['attend']>): void {
    const onChange = (): void => {
      logWarnings()
      heartbeat?.refresh()
      // The main thread must hear of a longer deadline.
      if (mainThread && !closed) signals.listen()
    }
    cleanUps.push(attend({ oldestJobMs: () => oldestJobMsOf(config.me, jobs, siblings()), onChange }))
  }

  function adoptThreads(adopted: GuardedThreads): void {
    threads = adopted
    threads.stopReason = () => exit.reason
    threads.onExit = (code) => exit.withNoSignal(code)
    workload.hasGuardedThreads = () => adopted.size > 0
  }

  function watchParent(): void {
    const { throngLimitation } = require('./reports/throng.js') as typeof import('./reports/throng.js')
    const missing = throngLimitation(config.shutdownTime('signal').exitMs, briefing)
    workload.addMissingFeature(() => missing)
    if (!manager) cleanUps.push(onPrimaryGone(() => exit.inHaste("The cluster's primary process has ended")))
  }

  function startNotifier(url: string): void {
    const { Notifier } = require('../notify/notifier.js') as typeof import('../notify/notifier.js')
    const sender = { app: config.settings.appName ?? config.me.app, release: config.me.release }
    notifier = new Notifier({ url, sender, store, onFault: (message) => log.say('warn', message, { event: 'notify' }) })
  }

  function joinFleet(address: Address): void {
    const shared = shareStore(address)
    const record = (): ProcessRecord => ({
      ...recordOf({ config, state, jobs, workload, meter, orders, processes: briefing?.processes }),
      whyUnsubscribed: shared.store.refusal ?? shared.store.deafness,
    })
    sharedStore = shared.store
    heartbeat = new Heartbeat(shared.store, {
      config,
      log,
      workload,
      isManaged: manager !== undefined,
      record,
      coordinator,
      obey: (stored) => orders.follow(stored),
      onFirstOrders,
      onSiblings: changes.notify,
      rssBytes: () => meter.reading.bytes,
      deaths: new Deaths(shared.store, { config, log, workload, manager }),
      answerers: answerersOf({ jobs, workload, monitoring, meter, leakFinder, record }),
    })
    cleanUps.push(() => lastAct.afterwards(shared.release))
  }

  function liveness(): Liveness {
    const { Liveness } = require('./reports/liveness.js') as typeof import('./reports/liveness.js')
    startedLiveness ??= new Liveness({ config, hooks, state, jobs, workload, store })
    return startedLiveness
  }

  function close(): Promise<void> {
    closed ??= shutDownAndStop()
    return closed
  }

  async function shutDownAndStop(): Promise<void> {
    const letGo = stayAlive()
    // What is closed from here on is not missing.
    limitations?.stop()
    const drained = shutDown({ config, log, hooks, state, jobs, workload, killLine, exit, lastAct })
    const threadsEnded = threads?.shutDown(AFTER_TIMEOUT_MS)
    void restarts.stop()
    await drained.catch((error) => log.onError('shut down cleanly', error))
    await Promise.all([stopParts().catch((error) => log.onError('leave the fleet', error)), threadsEnded])
    if (jobs.kept.size === 0) await lastAct.run()
    if (mainThread || !exit.isUnderWay) signals.stopListeningAfter(lastAct)
    if (!exit.isUnderWay) {
      threads?.forgetStop()
      onClosed()
    }
    letGo()
  }

  async function stopParts(): Promise<void> {
    causes.stop()
    watchScheduler.stop()
    monitoring.stop()
    limitations?.stop()
    await Promise.all([
      leakFinder.stop(),
      heartbeat?.leave(),
      notifier?.stop(),
      startedLiveness?.stop(),
      manager?.call('leaving', undefined, 250),
    ])
    for (const cleanUp of cleanUps.splice(0)) await tryWithin(100, cleanUp)
  }
}

/** Loaded here, so that a worker with no manager does not pay for it. */
function linkTo(briefing: Briefing): ManagerLink {
  const { ManagerLink } = require('../manager/channel/link.js') as typeof import('../manager/channel/link.js')
  return new ManagerLink(briefing)
}
