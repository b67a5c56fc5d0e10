import { expect, test, vi } from 'vitest'
import { MB } from '../../../src/base/text.js'
import { KillLine } from '../../../src/core/memory/meter.js'
import { platformHere, quotaHere } from '../../../src/platforms/detect.js'
import { readSettings } from '../../../src/settings/read.js'

test("a quota is at most the machine's own memory", () => {
  const env = { FLY_MACHINE_ID: 'a', FLY_VM_MEMORY_MB: '256' }
  const { settings } = readSettings({}, env)
  const quotaMb = (machineMb) => quotaHere(platformHere(settings, env), settings, machineMb * MB).bytes / MB
  expect([212, 1024, 0].map(quotaMb)).toEqual([212, 256, 256])
})

test('the platform is asked again where it kills, until it has said', async ({ onTestFinished }) => {
  const killRatio = vi
    .fn()
    .mockRejectedValueOnce(new Error('down'))
    .mockResolvedValueOnce(undefined)
    .mockResolvedValue(1)
  const config = { limits: { quotaBytes: 100 }, me: {}, platform: { killRatio } }
  const line = new KillLine(config, { read() {}, usage: { bytes: 99, others: { bytes: 0 } }, bytesPerMs: 1 })
  const clock = vi.spyOn(performance, 'now')
  onTestFinished(() => clock.mockRestore())
  const answers = []
  for (const seconds of [0, 1, 10, 20, 21, 60]) {
    clock.mockReturnValue(seconds * 1000)
    answers.push(line.isLastChanceTo('restart'))
    await new Promise(setImmediate)
  }
  expect([answers, killRatio.mock.calls.length]).toEqual([[false, false, false, false, true, true], 3])
})
