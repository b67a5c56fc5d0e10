// The call for a dyno's own restart, on a virtual clock.
import { afterEach, expect, test, vi } from 'vitest'
import { sleep } from '../../../src/base/time.js'
import { ApiError } from '../../../src/core/platform.js'
import { callOnce } from '../../../src/core/restart/call-once.js'
import { WHILE_IDLE } from '../../../src/core/restart/policy.js'

afterEach(() => vi.useRealTimers())

test.each([0, 400, 3000])(
  'a drained dyno is idle for under 9 s if a question takes %i ms, and 429 turns into silence',
  async (ms) => {
    vi.useFakeTimers()
    const clock = {
      now: Date.now,
      dateNow: Date.now,
      jitter: () => 1,
      after(ms, act) {
        const timer = setTimeout(act, ms)
        return () => clearTimeout(timer)
      },
    }
    let [questions, calls] = [0, 0]
    const api = {
      isReplaced: (_boot, timeoutMs) => sleep(questions++ ? timeoutMs : ms, undefined, clock),
      async call(_action, _dyno, timeoutMs) {
        if (calls++) await sleep(timeoutMs, undefined, clock)
        throw new ApiError('failed', 429, false)
      },
    }
    const coordinator = { takeLock: async () => 'yes', freeLock: async () => {}, wasCalled: async () => 'no' }
    const call = {
      boot: {},
      origins: () => [],
      haste: WHILE_IDLE,
      retryMs: 60_000,
      hasEnded: () => false,
      isInDoubt: () => true,
    }
    const startedAt = Date.now()
    const ended = callOnce(call, { coordinator, api, clock }).then(({ status }) => [
      status,
      Date.now() - startedAt < 9000,
    ])
    await vi.advanceTimersByTimeAsync(20_000)
    expect(await ended).toEqual([429, true])
  },
)
