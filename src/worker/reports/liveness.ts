// Alive means that this very process can still take a job and finish it.
import { formatDuration, messageOf } from '../../base/text.js'
import { cancel, coalesce, every, ignore, steadyNow, tryWithin } from '../../base/time.js'
import type { Store } from '../../fleet/store.js'
import type { Health } from '../../platform/liveness-server.js'
import type { RunningJobs } from '../jobs/running-jobs.js'
import type { Workload } from '../jobs/workload.js'
import type { Config } from '../process/config.js'
import type { AppHooks } from '../process/hooks.js'
import type { ProcessState } from '../process/state.js'

const CHECK_MS = 1500
const LAST_PROBE_MS = 500

interface Needs {
  config: Config
  hooks: Pick<AppHooks, 'call' | 'emit'>
  state: Pick<ProcessState, 'current'>
  jobs: Pick<RunningJobs, 'busyWithJobs' | 'lastFinishedAt'>
  workload: Pick<Workload, 'queues' | 'hadQueue' | 'isReady' | 'mayTakeJob' | 'concurrency'>
  store(): Store | undefined
}

export class Liveness {
  #provenAt = steadyNow()
  #probeFault: string | undefined
  #probe: Promise<void> | undefined
  readonly #reviewers = new Set<() => Promise<void>>()
  readonly #timer: NodeJS.Timeout

  constructor(private readonly needs: Needs) {
    const review = coalesce(() => this.#review())
    this.#timer = every(Math.min(needs.config.settings.proofMs / 5, 15_000), () => review().catch(ignore))
  }

  /** Called after each look for proof. */
  onReview(reviewer: () => Promise<void>): void {
    this.#reviewers.add(reviewer)
  }

  /** Lets a probe that is under way remove its queue. */
  async stop(): Promise<void> {
    cancel(this.#timer)
    await tryWithin(LAST_PROBE_MS, () => this.#probe)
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
  async faultThatARestartCures(): Promise<string | undefined> {
    const store = this.needs.store()
    if (store && !(await tryWithin(CHECK_MS, () => store.redis.ping()))) return undefined
    // A probe may share the worker's connection, so its failure alone does not say which of the two is at fault.
    return (await this.#stuckClient()) ?? (this.#probeFault === undefined ? this.#ownFault() : undefined)
  }

  async #stuckClient(): Promise<string | undefined> {
    const { config, state, workload } = this.needs
    if (state.current === 'stopping') return undefined
    const checks = workload.queues.map((queue) =>
      tryWithin(CHECK_MS, () => queue.health?.stuckClient(config.settings.proofMs)),
    )
    return (await Promise.all(checks)).find(Boolean)
  }

  /** A process that is quiet or full takes no job, and owes no proof. */
  get #isExcused(): boolean {
    const { workload, jobs } = this.needs
    return !workload.mayTakeJob || (jobs.busyWithJobs > 0 && jobs.busyWithJobs >= workload.concurrency)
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
        workload.queues.map((queue) => tryWithin(CHECK_MS, () => queue.health?.diagnose?.(config.settings.proofMs))),
      ),
    ])
    const failed = answers.find((answer) => 'error' in answer || answer.result === false)
    if (!failed) return diagnoses.find(Boolean)
    return `the app's own check failed${'error' in failed ? ` (${messageOf(failed.error)})` : ''}`
  }

  async #review(): Promise<void> {
    await this.#prove()
    for (const reviewer of this.#reviewers) await reviewer()
  }

  async #prove(): Promise<void> {
    const { jobs, workload, config } = this.needs
    const { settings, me } = config
    const prober = workload.queues.find(({ health }) => health?.probe)?.health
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
