// `guard()`: checks what it is given, and makes the process's one guard from the core, an adapter and the features.
import { isMainThread } from 'node:worker_threads'
import { ADAPTERS } from './adapters/list.js'
import { hasMethods } from './base/shapes.js'
import { messageOf } from './base/text.js'
import { ProcessGuard } from './core/guard.js'
import type { Guard, GuardOptions } from './core/guard-types.js'
import type { Adapter } from './core/jobs/attached.js'
import type { QueueAdapter } from './core/jobs/queue-adapter.js'
import { HOOK_NAMES } from './core/process/hooks.js'
import { GuardedThreads } from './core/process/threads.js'
import { FEATURES } from './features/list.js'
import { isTestRun } from './settings/environment.js'
import { readSettings } from './settings/read.js'
import type { SettingOptions } from './settings/table.js'

/** An app may have two copies of the package. The one that makes the guard serves the other's calls too. */
const SLOT = Symbol.for('heroku-jobs.guard.v3')
const THREADS = Symbol.for('heroku-jobs.threads.v1')
const slots = globalThis as { [SLOT]?: { running: ProcessGuard; addTo: typeof addTo }; [THREADS]?: GuardedThreads }

// Loading us is enough for a main thread. It gets a guard only once one of its threads has.
// Jest loads us anew for each test file, and an open channel would keep every one of them in memory.
if (isMainThread && !isTestRun())
  slots[THREADS] ??= new GuardedThreads((threads) => {
    const running = processGuard()
    running?.adoptThreads(threads)
    return running !== undefined
  })

/** @internal */
export function guardIfAny(): ProcessGuard | undefined {
  return slots[SLOT]?.running
}

/** @internal Whatever the environment denies us, the app runs as it would with no guard. */
export function processGuard(): ProcessGuard | undefined {
  try {
    const onClosed = (): void => {
      slots[SLOT] = undefined
    }
    slots[SLOT] ??= { running: new ProcessGuard(FEATURES, onClosed), addTo }
    return slots[SLOT].running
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
    !ADAPTERS.some(({ matches }) => matches(first))
  const [target, options] = isOptions ? [undefined, first as GuardOptions] : [first, second ?? {}]
  return (slots[SLOT]?.addTo ?? addTo)(target, options)
}

/** @internal `found` is for a target that the app has not given us itself. */
export function addTo(target: object | undefined, options: GuardOptions, found?: Adapter): Guard {
  const settings = checked(options)
  const adapter = target === undefined ? undefined : (found ?? findAdapter(target, options.adapters ?? []))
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
  running.configure(settings, options)
  if (target && adapter) running.attach(target, adapter)
  running.start()
  return running
}

function findAdapter(target: unknown, own: QueueAdapter[]): Adapter | undefined {
  const given = own.find((adapter) => adapter.matches(target))
  if (given) return (require('./adapters/own.js') as typeof import('./adapters/own.js')).ownAdapter(given)
  return ADAPTERS.find(({ matches }) => matches(target))?.load()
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
