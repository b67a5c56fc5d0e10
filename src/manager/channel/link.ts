// A child's end of the channel to `heroku-jobs run`.
import { type Briefing, Channel, type ChildCalls, type ManagerCalls } from './channel.js'

export class ManagerLink extends Channel<ManagerCalls, ChildCalls> {
  constructor(readonly briefing: Briefing) {
    super(process)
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
}
