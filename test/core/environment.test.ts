// Node or the machine denies us something. The guard does not throw, and still restarts a process that is too large.
import { spawnSync } from 'node:child_process'
import { join } from 'node:path'
import { describe, expect } from 'vitest'
import { ROOT, test } from '../support/world.js'

const APP = 'test/fixtures/leaking-loop.cjs'
const PERMISSION = process.allowedNodeEnvironmentFlags.has('--permission')
  ? '--permission'
  : '--experimental-permission'
const HIDE_PROC =
  'mount -t tmpfs -o ro none /proc && TMPDIR=/proc JOBS_LOG_FILE=/proc/log JOBS_PIDFILE=/proc/pid exec "$@"'
const mayUnshare = spawnSync('unshare', ['-rm', 'sh', '-c', HIDE_PROC, 'sh', 'true']).status === 0

describe.concurrent('the guard works', () => {
  for (const [where, flags] of [
    ["under Node's permission model", [PERMISSION, `--allow-fs-read=${ROOT}`]],
    ['with frozen built-ins', ['--frozen-intrinsics']],
    [
      'with no compiler, no eval and no add-ons',
      ['--jitless', '--disallow-code-generation-from-strings', '--no-addons', '--disable-proto=throw'],
    ],
  ]) {
    test(where, async ({ world }) => {
      await world.start()
      const { code, stderr } = await world.local({}, [...flags, APP]).ended
      expect([code, world.lines({ level: 'error' })], stderr).toEqual([75, []])
    })
  }

  test('once the process has run out of file descriptors', async ({ world }) => {
    await world.start()
    const words = ['-c', 'ulimit -n 200 && exec "$@"', 'sh', process.execPath, APP]
    const { code, stderr } = await world.spawn(words, { NO_DESCRIPTORS: '1' }, { program: 'sh' }).ended
    expect(code, stderr).toBe(75)
  })

  test.skipIf(!mayUnshare)('with no /proc and a read-only disk', async ({ world }) => {
    await world.start()
    const words = ['-rm', 'sh', '-c', HIDE_PROC, 'sh', process.execPath, APP]
    // A Node that comes with shared libraries finds them through /proc.
    const env = { REDIS_URL: world.server.url, LD_LIBRARY_PATH: join(process.execPath, '../../lib') }
    const { code, stderr } = await world.spawn(words, env, { program: 'unshare' }).ended
    expect([code, world.lines({ level: 'error' }).map(({ msg }) => msg)], stderr).toEqual([
      75,
      [expect.stringMatching(/Cannot write JOBS_LOG_FILE/), expect.stringMatching(/pidfile/)],
    ])
  })
})
