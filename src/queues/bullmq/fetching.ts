// Stopping and starting a BullMQ worker's fetching, without disturbing the app's own pause and resume.
import { ignore, untilStayingAlive } from '../../base/time.js'
import { clientOf, type Worker } from './internals.js'

/** A fetch that takes longer is waiting for Redis to come back, and holds no job. */
const FETCH_PATIENCE_MS = 1000

export class Fetching {
  isQuiet = false
  /** Grows with every fetch that Redis answers. */
  answered = 0
  #inFlight = 0
  #quietAt = 0
  #appPaused = false
  #appStarted: boolean
  readonly #pause: Worker['pause']
  readonly #resume: Worker['resume']

  constructor(
    private readonly worker: Worker,
    isBusy: () => boolean,
  ) {
    const { run, moveToActive, waitForJob } = worker
    this.#pause = worker.pause.bind(worker)
    this.#resume = worker.resume.bind(worker)
    this.#appStarted = worker.isRunning()

    worker.pause = async (doNotWait) => {
      const isPausedByUs = this.isQuiet && !this.#appPaused
      this.#appPaused = true
      if (!isPausedByUs) return this.#pause(doNotWait)
      // BullMQ would return at once, and the app would take its jobs for finished.
      if (!doNotWait) await untilStayingAlive(() => !isBusy())
      worker.emit('paused')
    }
    worker.resume = () => {
      this.#appPaused = false
      this.#appStarted = true
      return this.isQuiet ? Promise.resolve() : this.#resume()
    }
    worker.run = async () => {
      this.#appStarted = true
      await run.call(worker)
      // A pause ends the run. An app that awaits it would take our quiet for the end of its work.
      if (this.isQuiet && !worker.closing) await new Promise((closed) => worker.once('closed', closed))
    }
    // After pause(true) an idle worker is still blocked on its marker, and would take one more job.
    worker.moveToActive = async (...all) => {
      if (this.isQuiet && worker.paused) return undefined
      this.#inFlight++
      try {
        const job = await moveToActive.apply(worker, all)
        this.answered++
        return job
      } finally {
        this.#inFlight--
      }
    }
    worker.waitForJob = async (...all) => {
      const blockUntil = await waitForJob.apply(worker, all)
      if (this.isQuiet) this.#passMarkerOn().catch(ignore)
      return blockUntil
    }
  }

  get isInFlight(): boolean {
    return this.#inFlight > 0 && Date.now() - this.#quietAt < FETCH_PATIENCE_MS
  }

  get hasStarted(): boolean {
    return this.#appStarted
  }

  quiet(): void {
    if (this.isQuiet) return
    this.isQuiet = true
    this.#quietAt = Date.now()
    this.#appPaused = this.worker.paused === true
    this.#pause(true).catch(ignore)
  }

  resume(): void {
    const { worker } = this
    if (!this.isQuiet) return
    this.isQuiet = false
    if (this.#appPaused || worker.closing) return
    // Look in the queue before blocking on it again.
    worker.drained = false
    if (this.#appStarted) Promise.resolve(this.#resume()).catch(ignore)
    else worker.paused = false
  }

  /** A marker wakes one worker. We may have used one up, and the job behind it must not wait for another's timeout. */
  async #passMarkerOn(): Promise<void> {
    await (await clientOf(this.worker))?.zadd?.(this.worker.toKey('marker'), 0, '0')
  }
}
