// Every cause of a restart asks here, and one is pursued at a time.

import { appendFileSync, statSync } from 'node:fs'
import { threadId } from 'node:worker_threads'
import { orNothing } from '../../base/text.js'
import { ignore, uptimeMs } from '../../base/time.js'
import { sharedPathOf } from '../../machine/file-lock.js'
import type { Store } from '../../redis/store.js'
import type { Config } from '../process/config.js'
import { isQuietByOperator } from '../process/state.js'
import { type Call, ownCall } from './call-once.js'
import { RestartMessages } from './messages.js'
import { ageFactsOf, OwnDyno } from './own-dyno.js'
import { pauseMsAfter, REAL, type RestartOutcome } from './policy.js'
import type { Attempt, JobWait, RestartParts, RestartRequest } from './request.js'
import { ApiWait, Permission } from './waits.js'

const VETO_MS = 5000

export class RestartRequests {
  #running: Promise<void> | undefined
  #notBefore = 0
  #call: Call | undefined
  /** By the kind of cause. */
  readonly #putOff = new Map<string, JobWait>()
  readonly #stopping = new AbortController()

  readonly #apiWait: ApiWait

  constructor(private readonly parts: RestartParts) {
    this.#apiWait = new ApiWait(parts)
  }

  /** A quiet process does not grow, and its replacement would take jobs against the operator's will. */
  get #mayRestart(): boolean {
    const { state, workload } = this.parts
    if (state.life.stopping) return false
    const isQuiet = state.life.quiet.length > 0 || isQuietByOperator(state.life)
    return !isQuiet || workload.servers.length > 0 || workload.unseen.length > 0
  }

  get isUnderWay(): boolean {
    return this.#running !== undefined
  }

  isOpenFor(kind: string): boolean {
    if (this.#running || this.parts.clock.now() < this.#notBefore || !this.#mayRestart) return false
    return !this.#putOff.get(kind)?.holds()
  }

  /** Resolves once the first decision is made, not when the restart ends. */
  request(request: RestartRequest): Promise<void> {
    const { cause, terms = REAL } = request
    if (terms.isPaced ? !this.isOpenFor(cause.kind) : this.isUnderWay) return Promise.resolve()
    const { log, clock } = this.parts
    const { signal } = this.#stopping
    const say = new RestartMessages(cause, this.parts)
    const isNeeded = (): boolean => this.#mayRestart && request.isNeeded()
    const putOff = (wait: JobWait): 'put off' => {
      // An order comes again and again, and garbage can end a wait that a garbage collection renews.
      if (idsOf(wait) !== idsOf(this.#putOff.get(cause.kind))) say.putOff(wait, 'It keeps working')
      this.#putOff.set(cause.kind, wait)
      return 'put off'
    }
    return new Promise((decided) => {
      this.#running = this.#pursue({ ...request, terms, isNeeded, signal, decided, putOff }, say)
        .catch((error): RestartOutcome => {
          if (signal.aborted) return 'stopping'
          log.onError('restart', error)
          return 'fault'
        })
        .then((outcome) => {
          request.listener?.ended(outcome)
          this.#notBefore = Math.max(
            this.#notBefore,
            clock.now() + pauseMsAfter(outcome, ageFactsOf({ terms }, this.parts)),
          )
          this.#running = undefined
          decided()
        })
    })
  }

  async stop(): Promise<void> {
    this.#stopping.abort()
    await this.#running
  }

  async #pursue(attempt: Attempt, say: RestartMessages): Promise<RestartOutcome> {
    const { parts } = this
    const { config, log, hooks, manager, coordinator, machine, siblings } = parts
    const { me, platform } = config
    if (platform.looksOneOff(me.dyno) && (await platform.isOneOff(me.dyno))) {
      say.oneOff()
      return 'one-off'
    }
    const answers = await hooks.call('shouldRestart', VETO_MS, say.facts)
    if (answers.some((answer) => 'result' in answer && answer.result === false)) {
      say.vetoed(pauseMsAfter('vetoed', ageFactsOf({ terms: REAL }, parts)))
      return 'vetoed'
    }
    if (config.settings.dryRun) {
      hooks.emit('restart', await say.dryRun())
      return 'dry run'
    }
    if (manager && attempt.mayRecycle) {
      const { recycle } = require('../managed/recycle.js') as typeof import('../managed/recycle.js')
      const outcome = await recycle(attempt, say, parts, manager)
      if (outcome !== 'restart the dyno') return outcome
      log.say('warn', 'Recycling has not brought memory down. Restarting the dyno.')
    }
    if (!platform.api && parts.boots.isLast) {
      say.noRestartLeft()
      return 'no restart left'
    }
    const permission = new Permission(attempt, say, parts)
    const refused = permission.mustBeAsked && (await permission.wait())
    if (refused) return refused
    this.#call ??= ownCall(config, coordinator, machine, siblings)
    this.#apiWait.begin()
    for (;;) {
      const outcome = await new OwnDyno(attempt, say, parts, this.#call, permission, this.#apiWait).restart()
      if (outcome !== 'refused') return outcome
    }
  }
}

function idsOf(wait: JobWait | undefined): string | undefined {
  return wait?.jobs.map(({ name, id }) => [name, id]).join()
}

// Some platforms start an instance again only so many times. Whatever ended a process, its successor counts its boot.

const BOOTS_KEPT_MS = 90 * 86_400_000

export class Boots {
  /** Of this instance, with this one. It stays 0 where it does not matter, or is not known. */
  #count = 0

  constructor(private readonly config: Pick<Config, 'me' | 'platform'>) {}

  /** With no Redis it is a file's length, since a container keeps its files when it is started again. */
  async count(store: Store | undefined): Promise<void> {
    const boot = threadId ? `${this.config.me.boot}/${threadId}` : this.config.me.boot
    if (store) {
      await new Promise<void>((ready) => (store.isUp ? ready() : store.onReady(ready)))
      const key = store.keys.boots(boot)
      const counted = await store.redis.multi().incr(key).pexpire(key, this.#keptMs).exec().catch(ignore)
      this.#count = Number(counted?.[0]?.[1] ?? 0)
    } else {
      const file = sharedPathOf(boot, 'boots')
      const isOld = Date.now() - (orNothing(() => statSync(file).mtimeMs) ?? 0) > this.#keptMs
      orNothing(() => appendFileSync(file, '.', { flag: isOld ? 'w' : 'a' }))
      this.#count = orNothing(() => statSync(file).size) ?? 0
    }
  }

  /** An exit would use the last restart, which a real crash will need. */
  get isLast(): boolean {
    const { restarts = Number.POSITIVE_INFINITY } = this.config.platform.exitCost ?? {}
    return this.#count >= restarts && uptimeMs() < this.#keptMs
  }

  get #keptMs(): number {
    return this.config.platform.exitCost?.forgetsAfterMs ?? BOOTS_KEPT_MS
  }
}
