// Alive means that this very process can still take a job and finish it.
import type { Server } from 'node:http'
import { formatDuration, messageOf } from '../../base/text.js'
import { coalesce, steadyNow, tryWithin } from '../../base/time.js'
import type { Core, Feature } from '../../core/feature.js'
import type { HealthChecks } from '../../core/jobs/attached.js'
import type { Health, Metric } from '../../core/managed/channel.js'
import { serveLiveness } from './server.js'

const CHECK_MS = 1500
const LAST_PROBE_MS = 500

export function start(core: Core): Feature {
  return new Liveness(core)
}

class Liveness implements Feature {
  #provenAt = steadyNow()
  #probeFault: string | undefined
  #probe: Promise<void> | undefined
  #failures = 0
  #server: Server | undefined
  readonly #checks = new WeakMap<object, HealthChecks | undefined>()

  constructor(private readonly needs: Core) {
    needs.every(
      Math.min(needs.config.settings.proofMs / 5, 15_000),
      coalesce(() => this.#review()),
    )
  }

  /** A manager answers for all of its children. */
  update(): void {
    const { config, log, manager, tell } = this.needs
    if (this.#server || manager || config.settings.livenessPort === undefined) return
    const metrics = async (): Promise<Metric[]> => (await tell('prometheusMetrics')[0]) ?? []
    this.#server = serveLiveness(config.settings, { health: () => this.health(), metrics }, log.say)
  }

  /** Lets a probe that is under way remove its queue. */
  async stop(): Promise<void> {
    await tryWithin(LAST_PROBE_MS, () => this.#probe)
    this.#server?.close()
  }

  async health(): Promise<Health> {
    const { state, workload } = this.needs
    // Kubernetes removes an unready pod first, and may refuse its eviction. One that drains still has jobs to finish.
    const isAway = state.current === 'quiet' || state.current === 'stopping'
    const notReady = isAway ? state.current : workload.isReady ? undefined : 'starting'
    const [fault, stuck] = await Promise.all([this.#ownFault(), this.#stuckClient()])
    return { fault: fault ?? stuck ?? this.#lackOfProof(), notReady }
  }

  /** When Redis is out, every dyno fails at once, no restart helps, and there are no turns. So we wait for it. */
  async #faultThatARestartCures(): Promise<string | undefined> {
    const store = this.needs.store()
    if (store && !(await tryWithin(CHECK_MS, () => store.redis.ping()))) return undefined
    // A probe may share the worker's connection, so its failure alone does not say which of the two is at fault.
    return (await this.#stuckClient()) ?? (this.#probeFault === undefined ? this.#ownFault() : undefined)
  }

  get #healthChecks(): HealthChecks[] {
    return this.needs.workload.queues.flatMap((queue) => {
      if (!this.#checks.has(queue)) this.#checks.set(queue, queue.health?.())
      return this.#checks.get(queue) ?? []
    })
  }

  async #stuckClient(): Promise<string | undefined> {
    const { config, state } = this.needs
    if (state.current === 'stopping') return undefined
    const checks = this.#healthChecks.map((health) =>
      tryWithin(CHECK_MS, () => health.stuckClient(config.settings.proofMs)),
    )
    return (await Promise.all(checks)).find(Boolean)
  }

  /** A process that is quiet, full or throttled takes no job, and owes no proof. */
  get #isExcused(): boolean {
    const { workload, jobs } = this.needs
    const isFull = jobs.busyWithJobs >= workload.concurrency || jobs.admission.waiting.length > 0
    return !workload.mayTakeJob || (jobs.busyWithJobs > 0 && isFull)
  }

  #lackOfProof(): string | undefined {
    const { config, jobs } = this.needs
    const ageMs = steadyNow() - Math.max(this.#provenAt, jobs.lastFinishedAt)
    if (this.#isExcused || ageMs <= config.settings.proofMs) return undefined
    return `no job or probe has finished for ${formatDuration(ageMs)}${this.#probeFault ? ` (${this.#probeFault})` : ''}`
  }

  /** A fault of this process, as against one of Redis. */
  async #ownFault(): Promise<string | undefined> {
    const { config, hooks, state, workload } = this.needs
    if (state.current === 'stopping') return undefined
    if (workload.hadQueue && workload.queues.length === 0) return 'the worker has stopped'
    const [answers, diagnoses] = await Promise.all([
      hooks.call('livenessCheck', CHECK_MS),
      Promise.all(
        this.#healthChecks.map((health) => tryWithin(CHECK_MS, () => health.diagnose?.(config.settings.proofMs))),
      ),
    ])
    const failed = answers.find((answer) => 'error' in answer || answer.result === false)
    if (!failed) return diagnoses.find(Boolean)
    return `the app's own check failed${'error' in failed ? ` (${messageOf(failed.error)})` : ''}`
  }

  /** With JOBS_LIVENESS_RESTART, two failures in a row bring a restart. */
  async #review(): Promise<void> {
    await this.#prove()
    const { config, restarts } = this.needs
    if (!config.settings.livenessRestart) return
    const fault = await this.#faultThatARestartCures()
    this.#failures = fault ? this.#failures + 1 : 0
    if (this.#failures < 2) return
    const cause = { kind: 'liveness', text: `failed its liveness check: ${fault}` }
    await restarts.request({ cause, isNeeded: () => this.#failures > 0, isUrgent: () => false })
  }

  async #prove(): Promise<void> {
    const { jobs, config } = this.needs
    const { settings, me } = config
    const prober = this.#healthChecks.find(({ probe }) => probe)
    if (jobs.lastFinishedAt > this.#provenAt) return this.#proven('job', jobs.lastFinishedAt)
    // With no queue to probe, an event loop that gets here is all the proof there can be.
    if (this.#isExcused || !prober) return this.#proven(undefined, steadyNow())
    if (steadyNow() - this.#provenAt < settings.proofMs / 3) return
    try {
      this.#probe = prober.probe?.(settings.probePrefix, `${me.dyno}-${me.pid}`)
      await this.#probe
      this.#proven('probe', steadyNow())
    } catch (error) {
      this.#probeFault = messageOf(error)
    }
  }

  #proven(by: 'job' | 'probe' | undefined, at: number): void {
    this.#provenAt = at
    this.#probeFault = undefined
    if (!by) return
    this.needs.hooks.emit('proof', { by })
    void this.needs.hooks.call('onProof', CHECK_MS, { by })
  }
}
