// `heroku-jobs run`
import cluster from 'node:cluster'
import { existsSync } from 'node:fs'
import { basename, join } from 'node:path'
import { type Level, openLog } from '../base/log.js'
import { count, messageOf, UsageError } from '../base/text.js'
import { stayAlive } from '../base/time.js'
import type { Health } from '../core/managed/channel.js'
import { listenForSignals } from '../core/shutdown/signals.js'
import type { Subject } from '../features/liveness/server.js'
import { writePidfile } from '../features/pidfile/pidfile.js'
import { preferSmallHeap } from '../intrusion/manager.js'
import { platformHere } from '../platforms/detect.js'
import { readSettings } from '../settings/read.js'
import { TABLE } from '../settings/table.js'
import { type Child, runPreboot } from './child.js'
import { Manager } from './manager.js'

/** Resolves with the exit code once all children have ended. */
export async function run(argv: string[]): Promise<number> {
  const { script, scriptArguments, nodeFlags, processes, preboot } = parseRun(argv)
  preferSmallHeap()
  const { settings, problems } = readSettings({ processes })
  const platform = platformHere(settings)
  const { name: dyno } = platform.identify(settings)
  const log = openLog(undefined, settings.logFile)
  const say = (level: Level, message: string, fields = {}): void => log.write(level, { dyno, ...fields }, message)
  const manager = new Manager(script, settings, platform, say)
  const letGo = stayAlive()
  process.title = `heroku-jobs run ${basename(script)}`

  const forward = (signal: NodeJS.Signals): void => manager.forward(signal)
  listenForSignals({
    stop: (signal) => manager.stop(0, signal),
    quiet: forward,
    resume: forward,
    dump: forward,
    reopenLog: (signal) => {
      log.reopen?.()
      forward(signal)
    },
  })
  // Each child reports the other problems.
  for (const problem of problems) if (/^(JOBS_PROCESSES|WEB_CONCURRENCY)=/.test(problem)) say('error', problem)
  try {
    if (settings.pidfile) writePidfile(settings.pidfile)
  } catch (error) {
    say('error', `Could not write the pidfile: ${messageOf(error)}`)
  }
  if (settings.livenessPort !== undefined)
    (await import('../features/liveness/server.js')).serveLiveness(settings, subjectOf(manager.children), say)

  // cluster lets children share a port.
  cluster.setupPrimary({
    exec: script,
    args: scriptArguments,
    execArgv: ['--require', join(__dirname, '../register.js'), ...nodeFlags],
  })
  const boot = async (): Promise<void> => {
    const hooks = preboot ? await runPreboot(preboot) : {}
    say('info', `Running ${script} in ${count(settings.processes, 'process', 'processes')}.`, { event: 'run' })
    manager.startAll(hooks)
  }
  boot().catch((error) => {
    say('error', `The preboot module ${preboot} failed: ${messageOf(error)}`)
    manager.stop(1)
  })
  return manager.ended.finally(letGo)
}

export interface RunPlan {
  script: string
  scriptArguments: string[]
  nodeFlags: string[]
  processes?: number
  preboot?: string
}

const OURS = /^(--processes|-n|--preboot)(?:=(.*))?$/
/** Node's flags whose value may follow after a space. */
const TAKES_VALUE =
  /^(-r|-C|--(import|require|loader|experimental-loader|conditions|env-file(-if-exists)?|disable-warning))$/

/** Flags that are not ours go to Node. oclif cannot pass unknown flags on, and would cost the manager 15 MB. */
export function parseRun(all: string[]): RunPlan {
  const cut = all.includes('--') ? all.indexOf('--') : all.length
  const words = all.slice(0, cut)
  const plan: RunPlan = { script: '', scriptArguments: all.slice(cut + 1), nodeFlags: [] }
  const valueAfter = (flag: string): string => words.shift() ?? refuse(`${flag} needs a value.`)

  for (let word = words.shift(); word !== undefined; word = words.shift()) {
    const [, flag, value] = OURS.exec(word) ?? []
    if (flag === '--preboot') plan.preboot = value ?? valueAfter(flag)
    else if (flag) plan.processes = processesOf(value ?? valueAfter(flag))
    else if (TAKES_VALUE.test(word)) plan.nodeFlags.push(word, valueAfter(word))
    else if (word.startsWith('-')) plan.nodeFlags.push(word)
    else if (plan.script) refuse(`"${word}" follows the script "${plan.script}". Put the script's arguments after --.`)
    else plan.script = word
  }
  if (!plan.script) refuse('Name a script, as in: heroku-jobs run worker.js')
  if (!['', '.js'].some((ending) => existsSync(plan.script + ending)))
    refuse(`There is no script ${plan.script} in ${process.cwd()}.`)
  return plan
}

function processesOf(value: string): number {
  try {
    return TABLE.processes.parse(value)
  } catch (error) {
    return refuse(`--processes ${value} ${(error as Error).message}`)
  }
}

function refuse(message: string): never {
  throw new UsageError(message)
}

// One liveness port answers for all children.

const ANSWER_MS = 4000

export function subjectOf(children: ReadonlySet<Child>): Subject {
  const started = (): Child[] => [...children].filter((child) => child.wasReady)
  const healthOf = async (child: Child): Promise<Health> => {
    const health = await child.channel.call('health', undefined, ANSWER_MS)
    if (!children.has(child)) return { notReady: 'stopping' }
    const fault = health ? health.fault : 'its event loop is blocked'
    return { notReady: health?.notReady, fault: fault && `process ${child.slot.index}: ${fault}` }
  }
  return {
    async health() {
      const all = await Promise.all(started().map(healthOf))
      // While one child is recycled, the others keep the dyno ready.
      const isReady = all.some(({ notReady }) => !notReady)
      return {
        fault: all.find(({ fault }) => fault)?.fault,
        notReady: isReady ? undefined : (all[0]?.notReady ?? 'starting'),
      }
    },
    async metrics() {
      const all = await Promise.all(started().map((child) => child.channel.call('metrics', undefined, ANSWER_MS)))
      return all.flatMap((metrics) => metrics ?? [])
    },
  }
}
