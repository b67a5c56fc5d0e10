// A child's side of `heroku-jobs run`.
import { until } from '../../base/time.js'
import { briefingFromManager } from '../../settings/environment.js'
import type { Attempt } from '../../worker/restart/requests.js'
import { type Briefing, Channel, type ChildCalls, type ManagerCalls, type Others } from './channel.js'

const POLL_MS = 100

export class ManagerLink {
  readonly channel = new Channel<ManagerCalls, ChildCalls>(process)
  readonly boot: string
  readonly quickInARow: number
  readonly replacesRecycled: boolean
  limitBytes: number | undefined

  static find(): ManagerLink | undefined {
    const briefing = briefingFromManager<Briefing>()
    return briefing && new ManagerLink(briefing)
  }

  private constructor(readonly briefing: Briefing) {
    this.boot = briefing.boot
    this.quickInARow = briefing.quickInARow
    this.replacesRecycled = briefing.replacesRecycled
    // A script that has finished must be able to end.
    process.channel?.unref()
  }

  /** The channel closes however the manager dies, SIGKILL included. */
  onGone(act: () => void): void {
    const { worker } = require('node:cluster') as { worker?: { exitedAfterDisconnect: boolean } }
    // Otherwise Node exits at once, in the middle of our jobs.
    if (worker) worker.exitedAfterDisconnect = true
    process.once('disconnect', act)
    process.channel?.unref()
    if (!process.connected) setImmediate(act)
  }

  share(bytes: number, bootBytes: number): Promise<Others | undefined> {
    return this.channel.call('share', { bytes, bootBytes, limitBytes: this.limitBytes })
  }

  /** Works on until the manager is ready, which may mean until our replacement is. */
  async askToRecycle(attempt: Attempt, wasQuick: boolean): Promise<'go' | 'passed' | 'restart the dyno'> {
    const { host, cause, signal } = attempt
    const isShared = host.limits.isShared && cause.kind === 'memory'
    let verdict: 'go' | 'passed' | 'restart the dyno' = 'passed'
    await until(
      async () => {
        const answer = await this.channel.call('recycle', { isUrgent: attempt.isUrgent(), isShared, wasQuick })
        if (answer && answer !== 'wait' && answer !== 'starting') verdict = answer
        else attempt.decided()
        // Once a replacement is on its way, we see it through.
        return verdict !== 'passed' || (answer === 'wait' && !attempt.stands())
      },
      { everyMs: POLL_MS, signal },
    )
    return verdict
  }
}
