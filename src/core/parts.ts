// Makes the parts of a guard, and gives each what it needs. guard.ts starts and stops them.
import { isMainThread } from 'node:worker_threads'
import { Changes, systemClock } from '../base/time.js'
import { gate } from '../intrusion/gate.js'
import { thisMachine } from '../machine/file-lock.js'
import type { Store } from '../redis/store.js'
import { briefingFromManager } from '../settings/environment.js'
import type { ListedFeature } from './feature.js'
import { Features } from './features.js'
import { redisCoordinator } from './fleet/coordinator.js'
import type { Heartbeat } from './fleet/heartbeat.js'
import { Orders } from './fleet/obey.js'
import type { ProcessRecord } from './fleet/registry.js'
import { guardForAdapters } from './for-adapters.js'
import { RunningJobs } from './jobs/running-jobs.js'
import { Workload } from './jobs/workload.js'
import type { Briefing } from './managed/channel.js'
import type { ManagerLink } from './managed/link.js'
import { MemoryCheck, restartOnOrders } from './memory/check.js'
import { KillLine, MemoryMeter } from './memory/meter.js'
import { Config } from './process/config.js'
import { AppHooks } from './process/hooks.js'
import { ProcessLog } from './process/log.js'
import { isOnlyForMemory, ProcessState, type State } from './process/state.js'
import { type GuardedThreads, MainThread } from './process/threads.js'
import { Boots, RestartRequests } from './restart/requests.js'
import { Exit } from './shutdown/exit.js'
import { LastAct } from './shutdown/last-act.js'
import { lastActForKept, logHandBack } from './shutdown/shutdown.js'
import { Signals } from './shutdown/signals.js'

export type Parts = ReturnType<typeof makeParts>

/** These come later, or never. */
interface Later {
  store?: Store
  heartbeat?: Heartbeat
  threads?: GuardedThreads
}

export function makeParts(list: ListedFeature[], close: () => Promise<void>) {
  const later: Later = {}
  const store = (): Store | undefined => later.store
  const siblings = (): ProcessRecord[] => later.heartbeat?.siblings ?? []
  const features: Features = new Features(list, () => ({ ...own, jobs, workload, meter, restarts, orders, ownParts }))
  const { tell } = features

  // This process.
  const briefing = briefingFromManager<Briefing>()
  const manager = briefing && linkTo(briefing)
  const mainThread = isMainThread ? undefined : new MainThread()
  const config = new Config(briefing?.boot)
  const log = new ProcessLog(config, store, (event) => tell('onEvent', event))
  const hooks = new AppHooks(log.onError)
  const state = new ProcessState(systemClock, onChange)
  const changes = new Changes()
  const own = { config, log, hooks, state, manager, store, siblings }

  // Jobs run.
  const jobs: RunningJobs = new RunningJobs(
    {
      beforeFirst: () => meter.endBoot(),
      // The app may have set something up for these very runs, such as its monitoring.
      onFirstEnded: () => features.lookAgain(),
      onEnded: (all, at) => {
        features.lookAgain()
        tell('onEnded', all, at)
      },
      onHandBack: (run) => logHandBack(log, run),
      checkMemory: ({ job, startedAt, endedAt }) => memoryCheck.afterJob(job, endedAt, endedAt - startedAt),
      onQuietActivity: () => workload.noteActivity(),
      onError: log.onError,
    },
    { lockSlackMs: () => workload.lockSlackMs, onChange: (isAnyKept) => onKept(isAnyKept) },
  )
  const workload: Workload = new Workload(jobs, config, log.onError, () => {
    later.heartbeat?.refresh()
    changes.notify()
  })

  // The process shuts down.
  const lastAct = new LastAct()
  const onKept = lastActForKept({ jobs, workload, lastAct, state })
  const exit: Exit = new Exit({
    ...own,
    mainThread,
    lastAct,
    close,
    closeTheRest: () => void workload.close({ force: true }, 1000),
    appListensFor: (signal) => signals.appListensFor(signal),
  })
  const signals: Signals = new Signals({ ...own, jobs, workload, exit, mainThread, threads: () => later.threads })

  // Memory is checked, and a restart is decided.
  const meter = new MemoryMeter({
    ...own,
    oldestJobMs: () => jobs.oldestMs,
    sandboxPids: () => tell('sandboxPids').flat(),
  })
  const killLine = new KillLine(config, meter)
  const boots = new Boots(config)
  const coordinator = redisCoordinator(store)
  const restarts: RestartRequests = new RestartRequests({
    ...own,
    ...{ jobs, workload, killLine, boots, coordinator, changes, machine: thisMachine, clock: systemClock },
    explain: (cause) => tell('explainRestart', cause)[0],
    exit: (scope) => exit.forRestart(scope),
  })
  const memoryCheck: MemoryCheck = new MemoryCheck({
    ...own,
    meter,
    restarts,
    briefing,
    onReading: (...all) => tell('onReading', ...all),
    passingBytes: () => tell('passingBytes', true).find(Number.isFinite) ?? 0,
  })
  const orders: Orders = new Orders({
    ...own,
    machine: thisMachine,
    takesJobs: () => workload.takesJobs,
    exit: () => exit.forRestart('dyno'),
    restart: restartOnOrders({ config, meter, restarts }),
    onOrder: (order) => tell('onOrder', order),
  })
  gate.app = {
    // The watchdog would blame the app for a pause of ours.
    lockSlackMs: () => Math.min(workload.lockSlackMs, config.settings.watchdogMs || Number.POSITIVE_INFINITY),
    isDryRun: () => config.settings.dryRun,
    onSkipped: (purpose, why) =>
      log.report('info', 'skipped', `${config.me.dyno} skipped a measurement for ${purpose}, because ${why}.`),
  }

  const forAdapters = guardForAdapters({ ...own, jobs, workload, exit, features })
  const made = {
    jobs,
    workload,
    meter,
    memoryCheck,
    killLine,
    restarts,
    boots,
    orders,
    exit,
    lastAct,
    signals,
    forAdapters,
  }
  return { ...own, ...made, features, coordinator, changes, mainThread, later }

  function ownParts(): object[] {
    return [config, log, state, ...Object.values(made), ...Object.values(later), ...features.parts]
  }

  function onChange(now: State, previous: State): void {
    jobs.quiet = now === 'working' ? undefined : isOnlyForMemory(state.life) ? 'for memory' : 'for another reason'
    jobs.tellEnded()
    workload.setHolds(now, state.holds)
    jobs.admission.setOpen(state.holds.every(({ reason }) => reason === 'starting'))
    manager?.tellStatus()
    later.heartbeat?.refresh()
    if (now === previous) return
    const [unseen] = now === 'quiet' ? workload.unseen : []
    if (unseen) log.say('warn', `${config.me.dyno} was told to take no jobs, but some may go on starting. ${unseen}`)
    else log.say('info', `${config.me.dyno} is ${now}.`, { state: now, previous, busy: jobs.busy, holds: state.holds })
    hooks.emit('state', { state: now, previous })
  }
}

/** Loaded here, so that a worker with no manager does not pay for it. */
function linkTo(briefing: Briefing): ManagerLink {
  const { ManagerLink } = require('./managed/link.js') as typeof import('./managed/link.js')
  return new ManagerLink(briefing)
}
