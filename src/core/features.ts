// Starts each feature when it is first needed, and calls its listeners. An error in a feature goes no further.

import { messageOf } from '../base/text.js'
import { cancel, every, tryWithin } from '../base/time.js'
import type { Core, Feature, ListedFeature, Tell } from './feature.js'

/** The longest that a feature can hold up the exit. */
const STOP_MS = 1000

type SharedCore = Omit<Core, 'tell' | 'every' | 'cancel' | 'safely'>

interface Started {
  feature: Feature
  fail(error: unknown): undefined
}

export class Features {
  readonly #off: Set<ListedFeature>
  readonly #failed = new Set<ListedFeature>()
  readonly #started: Started[] = []
  readonly #timers = new Map<NodeJS.Timeout, object>()
  #hasBegun = false
  #isStopped = false

  constructor(
    private readonly list: ListedFeature[],
    private readonly core: () => SharedCore,
  ) {
    this.#off = new Set(list)
  }

  /** What leads to the features' own state. */
  get parts(): object[] {
    return [this, ...this.#started.map(({ feature }) => feature), ...this.#timers.values()]
  }

  /** Some feature would start for it. */
  hasListener(name: keyof Feature): boolean {
    return this.list.some(({ startsFor }) => startsFor?.includes(name))
  }

  /** Before the first job, so that they miss none. */
  startUnconditional(): void {
    for (const listed of this.#off) if (!listed.isOn && !listed.startsFor) this.#start(listed)
  }

  startWanted(): void {
    this.#hasBegun = true
    if (this.#isStopped) return
    const core = this.core()
    for (const listed of this.#off) if (listed.isOn) this.#start(listed, () => listed.isOn?.(core))
  }

  /** Starts those that are wanted by now, unless the guard has yet to launch. */
  lookAgain(): void {
    if (this.#hasBegun) this.startWanted()
  }

  readonly tell: Tell = (name, ...all) => {
    for (const listed of this.#off) if (listed.startsFor?.includes(name)) this.#start(listed)
    const answers: never[] = []
    for (const { feature, fail } of this.#started) {
      const listener = feature[name] as ((...all: unknown[]) => unknown) | undefined
      const answer = listener && attempt(() => listener.apply(feature, all), fail)
      if (answer !== undefined) answers.push(answer as never)
    }
    return answers
  }

  async stop(): Promise<void> {
    this.#isStopped = true
    for (const timer of this.#timers.keys()) cancel(timer)
    await tryWithin(STOP_MS, () => Promise.all(this.tell('stop')))
  }

  #start(listed: ListedFeature, isOn: () => unknown = () => true): void {
    try {
      if (!isOn()) return
      // A load that fails is tried again: the process may only have run out of file descriptors.
      const { start } = listed.load()
      this.#off.delete(listed)
      this.#started.push(this.#run(listed, start))
    } catch (error) {
      if (!this.#failed.has(listed)) this.core().log.onError(`start the ${listed.name}`, error)
      this.#failed.add(listed)
    }
  }

  #run(listed: ListedFeature, start: (core: Core) => Feature): Started {
    const core = this.core()
    let lastError: string | undefined
    const fail = (error: unknown): undefined => {
      // A timer would repeat it for ever.
      if (messageOf(error) !== lastError) core.log.onError(`run the ${listed.name}`, error)
      lastError = messageOf(error)
    }
    const safely: Core['safely'] =
      (act) =>
      (...all) =>
        void attempt(() => act(...all), fail)
    const repeat: Core['every'] = (ms, act) => {
      const tick = safely(act)
      const timer = every(ms, tick)
      if (this.#isStopped) cancel(timer)
      this.#timers.set(timer, tick)
      return timer
    }
    const end: Core['cancel'] = (timer) => {
      cancel(timer)
      if (timer) this.#timers.delete(timer)
    }
    return { feature: start({ ...core, tell: this.tell, every: repeat, cancel: end, safely }), fail }
  }
}

function attempt(act: () => unknown, fail: Started['fail']): unknown {
  try {
    const result = act()
    return result instanceof Promise ? result.catch(fail) : result
  } catch (error) {
    return fail(error)
  }
}
