// Alive means that this very process can still take a job and finish it.
import { formatDuration, messageOf } from '../../base/text.js'
import { coalesce, every, ignore, tryWithin } from '../../base/time.js'
import type { Health } from '../../platform/liveness-server.js'
import type { Host } from '../host.js'
import type { Restarter } from '../restart/requests.js'

const CHECK_MS = 1500
const LAST_PROBE_MS = 500

export class Liveness {
  #provenAt = Date.now()
  #probeFault: string | undefined
  #failures = 0
  #probe: Promise<void> | undefined
  readonly #timer: NodeJS.Timeout

  constructor(
    private readonly host: Host,
    private readonly restarter: Restarter,
  ) {
    const review = coalesce(() => this.#review())
    this.#timer = every(Math.min(host.settings.proofMs / 5, 15_000), () => review().catch(ignore))
  }

  /** Lets a probe that is under way remove its queue. */
  async stop(): Promise<void> {
    clearInterval(this.#timer)
    await tryWithin(LAST_PROBE_MS, () => this.#probe)
  }

  async health(): Promise<Health> {
    const { state, workload } = this.host
    const notReady = state !== 'working' ? state : workload.isReady ? undefined : 'starting'
    return { fault: (await this.#ownFault()) ?? this.#lackOfProof(), notReady }
  }

  /** A process that is quiet or full takes no job, and owes no proof. */
  get #isExcused(): boolean {
    const { workload, jobs } = this.host
    return !workload.mayTakeJob || (jobs.busyWithJobs > 0 && jobs.busyWithJobs >= workload.concurrency)
  }

  #lackOfProof(): string | undefined {
    const { settings, jobs } = this.host
    const ageMs = Date.now() - Math.max(this.#provenAt, jobs.lastFinishedAt)
    if (this.#isExcused || ageMs <= settings.proofMs) return undefined
    return `no job or probe has finished for ${formatDuration(ageMs)}${this.#probeFault ? ` (${this.#probeFault})` : ''}`
  }

  /** A fault of this process, as against one of Redis. */
  async #ownFault(): Promise<string | undefined> {
    const { workload, app, settings, state } = this.host
    if (state === 'stopping') return undefined
    if (workload.hadQueue && workload.queues.length === 0) return 'the worker has stopped'
    const [answers, diagnoses] = await Promise.all([
      app.call('livenessCheck', CHECK_MS),
      Promise.all(workload.queues.map((queue) => tryWithin(CHECK_MS, () => queue.diagnose?.(settings.proofMs)))),
    ])
    const failed = answers.find((answer) => 'error' in answer || answer.result === false)
    if (!failed) return diagnoses.find(Boolean)
    return `the app's own check failed${'error' in failed ? ` (${messageOf(failed.error)})` : ''}`
  }

  async #review(): Promise<void> {
    await this.#prove()
    const { settings, store } = this.host
    if (!settings.livenessRestart) return
    // When Redis is out, every dyno fails at once, no restart helps, and there are no turns. So we wait for it.
    const isRedisOut =
      this.#probeFault !== undefined || (store !== undefined && !(await tryWithin(CHECK_MS, () => store.redis.ping())))
    const fault = isRedisOut ? undefined : await this.#ownFault()
    this.#failures = fault ? this.#failures + 1 : 0
    if (this.#failures < 2) return
    const cause = { kind: 'liveness' as const, text: `failed its liveness check: ${fault}` }
    await this.restarter.request({ cause, stands: () => this.#failures > 0, isUrgent: () => false })
  }

  async #prove(): Promise<void> {
    const { jobs, workload, settings, me } = this.host
    const prober = workload.queues.find((queue) => queue.probe)
    if (jobs.lastFinishedAt > this.#provenAt) return this.#proven('job', jobs.lastFinishedAt)
    // With no queue to probe, an event loop that gets here is all the proof there can be.
    if (this.#isExcused || !prober) return this.#proven(undefined, Date.now())
    if (Date.now() - this.#provenAt < settings.proofMs / 3) return
    try {
      this.#probe = prober.probe?.(settings.probePrefix, `${me.dyno}-${me.pid}`)
      await this.#probe
      this.#proven('probe', Date.now())
    } catch (error) {
      this.#probeFault = messageOf(error)
    }
  }

  #proven(by: 'job' | 'probe' | undefined, at: number): void {
    this.#provenAt = at
    this.#probeFault = undefined
    if (!by) return
    this.host.app.emit('proof', { by })
    void this.host.app.call('onProof', CHECK_MS, { by })
  }
}
