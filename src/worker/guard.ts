// `guard()`: checks what it is given, and finds the process's one guard.
import { isMainThread } from 'node:worker_threads'
import { messageOf } from '../base/text.js'
import { ADAPTERS } from '../queues/adapters.js'
import type { Adapter } from '../queues/attached.js'
import { hasMethods } from '../queues/shapes.js'
import { isTestRun } from '../settings/environment.js'
import { readSettings } from '../settings/read.js'
import type { SettingOptions } from '../settings/table.js'
import type { Guard, GuardOptions } from './process/guard-types.js'
import { HOOK_NAMES } from './process/hooks.js'
import { GuardedThreads } from './process/threads.js'
import { ProcessGuard, type SharedGuard } from './process-guard.js'

/** Shared by every copy of the package in the process. Its version is that of what a guard and its adapters say. */
const SLOT = Symbol.for('heroku-jobs.guard.v2')
const THREADS = Symbol.for('heroku-jobs.threads.v1')
const slots = globalThis as { [SLOT]?: SharedGuard; [THREADS]?: GuardedThreads }

// Loading us is enough for a main thread. It gets a guard only once one of its threads has.
// Jest loads us anew for each test file, and an open channel would keep every one of them in memory.
if (isMainThread && !isTestRun())
  slots[THREADS] ??= new GuardedThreads((threads) => {
    const running = processGuard()
    running?.adoptThreads(threads)
    return running !== undefined
  })

/** @internal */
export function guardIfAny(): SharedGuard | undefined {
  return slots[SLOT]
}

/** @internal Whatever the environment denies us, the app runs as it would with no guard. */
export function processGuard(): SharedGuard | undefined {
  try {
    slots[SLOT] ??= new ProcessGuard(() => {
      slots[SLOT] = undefined
    })
    return slots[SLOT]
  } catch (error) {
    console.error(`heroku-jobs cannot run in this environment, so nothing is guarded: ${messageOf(error)}`)
    return undefined
  }
}

/**
 * Guards a BullMQ worker, a Bull or Bee-Queue queue, a pg-boss instance, a Graphile Worker runner or an HTTP server.
 * With no target it guards the process, for use with `wrap`. A process has one guard, however often this is called.
 */
export function guard(options?: GuardOptions): Guard
export function guard(target: object, options?: GuardOptions): Guard
export function guard(first?: object, second?: GuardOptions): Guard {
  const isOptions =
    second === undefined &&
    first != null &&
    Object.getPrototypeOf(first) === Object.prototype &&
    !findAdapter(first, [])
  const [target, options] = isOptions ? [undefined, first as GuardOptions] : [first, second ?? {}]
  const settings = checked(options)
  const adapter = target === undefined ? undefined : findAdapter(target, (options.adapters ?? []) as Adapter[])
  if (target !== undefined && !adapter) {
    throw new TypeError(
      `heroku-jobs: cannot guard ${target?.constructor?.name ?? String(target)}. Pass a BullMQ Worker (not its Queue), a Bull or Bee-Queue queue, ` +
        'a pg-boss instance, a Graphile Worker runner (await run()) or an HTTP server (in Express, what listen() returns). For anything else, use guard().wrap().',
    )
  }
  adapter?.introduce?.(target)
  if (readSettings(settings).settings.disabled) return disabledGuard()

  const running = processGuard()
  if (!running) return disabledGuard()
  running.host.configure(settings)
  if (options.logger) running.host.logger = options.logger
  running.host.app.addHooks(options)
  if (target && adapter) running.attach(target, adapter)
  running.start()
  return running
}

function findAdapter(target: unknown, own: Adapter[]): Adapter | undefined {
  return [...own, ...ADAPTERS].find((adapter) => adapter.matches(target))
}

/** The options that are settings. Throws if any of the others is wrong. */
function checked(options: GuardOptions): SettingOptions {
  const refuse = (problem: string): never => {
    throw new TypeError(`heroku-jobs: ${problem}.`)
  }
  if (typeof options !== 'object') refuse("options are an object, as in { maxRss: '450MB' }")
  const { logger, adapters, ...rest } = options
  if (logger && !hasMethods(logger, 'info', 'warn', 'error')) {
    refuse('the option logger needs the methods info, warn and error')
  }
  if (
    adapters &&
    !(Array.isArray(adapters) && adapters.every((adapter) => adapter?.name && hasMethods(adapter, 'matches', 'attach')))
  ) {
    refuse('the option adapters is a list of { name, matches, attach }')
  }
  for (const name of HOOK_NAMES) {
    if (rest[name] !== undefined && typeof rest[name] !== 'function') refuse(`the option ${name} must be a function`)
    delete rest[name]
  }
  return rest
}

function disabledGuard(): Guard {
  const disabled: Guard = {
    state: 'working',
    quiet: async () => {},
    resume: () => {},
    close: async () => {},
    mayTakeJob: async () => true,
    wrap: (_name, handler) =>
      async function (this: unknown, ...all): Promise<Awaited<ReturnType<typeof handler>>> {
        return await handler.apply(this, all)
      },
    on: () => disabled,
    once: () => disabled,
    off: () => disabled,
  }
  return disabled
}
