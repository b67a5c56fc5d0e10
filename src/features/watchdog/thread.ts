// Runs in a thread of its own, and speaks for a main thread that is stuck in a loop.
import { workerData } from 'node:worker_threads'
import { type Level, type Log, openLog } from '../../base/log.js'
import { isOwnCode } from '../../base/own-code.js'
import { formatDuration, parseObject } from '../../base/text.js'
import { coalesce, ignore, sleep, stayAlive, systemClock, until } from '../../base/time.js'
import { redisCoordinator } from '../../core/fleet/coordinator.js'
import { recordEvent } from '../../core/fleet/events.js'
import { answerQuestions, type Dump } from '../../core/fleet/questions.js'
import { withoutCursor } from '../../core/fleet/registry.js'
import { lookIntoMainThread } from '../../intrusion/debugger.js'
import { thisMachine } from '../../machine/file-lock.js'
import { platformHere } from '../../platforms/detect.js'
import { addressOf } from '../../redis/connection.js'
import { Store } from '../../redis/store.js'
import { keepSecretsOf } from '../../settings/read.js'
import { noticeOf, topicOf } from '../notices/message.js'
import { addToOutbox } from '../notices/redis.js'
import { restartBlocked } from './restart.js'
import type { Peek, WatchdogData } from './worker.js'

const { pulse, pulseMs, settings, me, isManaged, ownFolder } = workerData as WatchdogData
keepSecretsOf(settings)
const platform = platformHere(settings)
let log: Log | undefined

async function look(): Promise<Peek & { stack: string[] }> {
  const seen = await lookIntoMainThread("globalThis[Symbol.for('heroku-jobs.peek')]()").catch(() => null)
  if (!seen) return { jobs: [], stack: [seen === null ? '(Node denies us the inspector)' : '(inside native code)'] }
  const stack = seen.frames
    .filter(({ file }) => !isOwnCode(file, ownFolder))
    .slice(0, 30)
    .map(({ name, file, line }) => `${name || '(anonymous)'} (${file}:${line})`)
  return { jobs: [], ...parseObject<Peek>(seen.value), stack }
}

async function attend(blockedAt: number, isBlocked: () => boolean): Promise<void> {
  const address = addressOf(settings, platform)
  // A second connection, but only while the first cannot be used.
  const store = address && new Store(address)
  const blockedMs = (): number => Math.round(performance.now() - blockedAt)
  const report = async (level: Level, kind: string, message: string, fields: object): Promise<void> => {
    log ??= openLog(undefined, settings.logFile)
    log.write(level, { dyno: me.dyno, event: kind, ...fields }, message)
    if (!store || !(await store.connected(1000))) return
    const event = { at: Date.now(), kind, dyno: me.dyno, pid: me.pid, message, ...fields }
    await recordEvent(store, event).catch(ignore)
    // This process is about to be killed, so another sends it.
    const sender = { app: settings.appName ?? me.app, release: me.release }
    const topic = settings.notifyUrl && topicOf(event, sender)
    if (topic) await addToOutbox(store, topic, JSON.stringify(noticeOf(event, sender))).catch(ignore)
  }
  let seen = await look()
  const lookAgain = coalesce(async () => {
    seen = await look()
  })
  const dump = async (): Promise<Dump> => {
    await lookAgain()
    return { jobs: seen.jobs, stack: seen.stack, blockedMs: blockedMs() }
  }
  try {
    if (!isBlocked()) return
    if (store) void answerQuestions(store, me.id, () => ({ dump }))
    const where = `${seen.current ? ` by the job "${seen.current.name}"` : ''}, at ${seen.stack.find((frame) => !frame.includes('(node:')) ?? seen.stack[0]}`
    const say = (): string =>
      `The event loop of ${me.dyno} has been blocked for ${formatDuration(blockedMs())}${where}.`
    await report('error', 'blocked', say(), {
      job: seen.current && withoutCursor(seen.current),
      stack: seen.stack,
      blockedMs: blockedMs(),
    })

    const mayReplace = settings.watchdogLimitMs > 0 && !settings.dryRun
    const timeoutMs = mayReplace ? settings.watchdogLimitMs - blockedMs() : undefined
    if (await until(() => !isBlocked(), { timeoutMs, everyMs: pulseMs })) return
    if (await platform.isOneOff(me.dyno)) return void (await until(() => !isBlocked(), { everyMs: pulseMs }))
    if (!isBlocked()) return
    await report('error', 'restart', `${say()} That is over JOBS_WATCHDOG_LIMIT, so the process is replaced.`, {
      cause: 'blocked',
    })
    await restartBlocked(
      {
        config: { settings, me },
        isBlocked,
        onFailure: ({ text }) => report('error', 'restart-failed', `${text}.`, {}),
        kill: () => process.kill(process.pid, 'SIGKILL'),
      },
      thisMachine,
      // A manager replaces its own child.
      {
        coordinator: redisCoordinator(() => store),
        platform: isManaged ? { ...platform, api: undefined } : platform,
        clock: systemClock,
      },
    )
  } finally {
    store?.close()
  }
}

async function watch(): Promise<void> {
  for (;;) {
    const [last, at] = [Atomics.load(pulse, 0), performance.now()]
    const isBlocked = (): boolean => Atomics.load(pulse, 0) === last
    // Counted in our own ticks, so that a suspended process does not seem blocked when it wakes.
    for (let waitedMs = 0; isBlocked() && waitedMs < settings.watchdogMs + pulseMs; waitedMs += pulseMs)
      await sleep(pulseMs)
    if (isBlocked()) await attend(at, isBlocked)
  }
}

stayAlive()
void watch()
