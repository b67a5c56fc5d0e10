// The guard's log, when its reader does not keep up.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { text } from 'node:stream/consumers'
import { describe, expect, test } from 'vitest'
import { ROOT } from '../support/world.js'

/** Resolves once it has done its work, with its stdout unread. */
async function worked({ onTestFinished }, env) {
  const child = spawn(process.execPath, ['test/fixtures/noisy.mjs'], { cwd: ROOT, env })
  onTestFinished(() => void child.kill('SIGKILL'))
  const exited = once(child, 'exit')
  expect(String(await once(child.stderr, 'data'))).toBe('worked')
  return { child, exited }
}

describe.concurrent('with nobody reading its stdout, a process', () => {
  test('works, and ends by itself', async (context) => {
    expect(await (await worked(context, {})).exited).toEqual([0, null])
  })

  test('ends on SIGTERM', async (context) => {
    const { child, exited } = await worked(context, { STAYS: '1' })
    child.kill('SIGTERM')
    expect(await exited).toEqual([0, null])
  })

  test('gives a late reader whole lines, the number of those dropped, and the last ones', async (context) => {
    const { child } = await worked(context, { STAYS: '1' })
    const output = text(child.stdout)
    child.kill('SIGTERM')
    const lines = (await output).trim().split('\n').map(JSON.parse)
    const dropped = lines.reduce((sum, line) => sum + (line.dropped ?? 0), 0)
    const states = lines.filter(({ state }) => state)
    expect([dropped > 0, states.at(-1).state]).toEqual([true, 'stopping'])
    // The boot line may be among the dropped.
    expect(dropped + states.length + lines.filter(({ event }) => event === 'boot').length).toBe(20_002)
  })
})

test.each(['ends by itself', 'exits'])("our lines stay out of the app's own, if it %s", async (END) => {
  const child = spawn(process.execPath, ['test/fixtures/long-line.mjs'], { cwd: ROOT, env: { END } })
  const lines = (await text(child.stdout)).trim().split('\n').filter(Boolean)
  const ours = lines.filter((line) => !/^x+$/.test(line)).map((line) => JSON.parse(line).msg)
  expect(ours.join()).toContain('was told to take no jobs')
  if (END !== 'exits') expect(lines.filter((line) => line.length === 3_000_000)).toHaveLength(1)
})
