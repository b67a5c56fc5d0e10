// The restart of a process whose event loop is blocked, led by its watchdog's thread. The process cannot handle
// SIGTERM, so the platform's SIGKILL ends it. Unlike an exit, that does not count as a crash.
import { until } from '../../base/time.js'
import type { Config } from '../../core/process/config.js'
import { type CallFailure, ownCall } from '../../core/restart/call-once.js'
import { restart, type Services } from '../../core/restart/sequence.js'
import type { Machine } from '../../machine/file-lock.js'

const LOOK_MS = 250

export interface BlockedProcess {
  config: Pick<Config, 'settings' | 'me'>
  isBlocked(): boolean
  onFailure(failure: CallFailure): Promise<void>
  kill(): void
}

export async function restartBlocked(blocked: BlockedProcess, machine: Machine, services: Services): Promise<void> {
  const { config, isBlocked } = blocked
  const { coordinator, platform, clock } = services
  const call = ownCall(config, coordinator, machine, () => [])
  await restart(
    {
      // A SIGTERM may have come unnoticed, and the blocked thread may hold the lock under the process's id.
      call: { ...call, caller: `${call.caller}/watchdog`, isInDoubt: () => true, isWanted: isBlocked },
      // It takes no job, and cannot finish one.
      drain: async () => undefined,
      confirm: () => until(() => !isBlocked(), { timeoutMs: config.settings.sigtermWaitMs, everyMs: LOOK_MS, clock }),
      mayExitAfter: () => true,
      async exit(after) {
        if (typeof after === 'object' && !platform.api?.problem) await blocked.onFailure(after)
        // It may have come back while the platform was asked.
        if (isBlocked()) blocked.kill()
      },
    },
    services,
  )
}
