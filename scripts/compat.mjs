// `npm run compat`: installs each release that docs/reference/queue-libraries.md lists to a cache, and runs the `.compat` tests on them.
// With --all every release gets every test. With --install-only it stops before the tests.
import { execFile, spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { APPS, folderOf, NODE_22, RELEASES } from '../test/support/library-releases.mjs'

const AT_ONCE = 4

async function install(packages) {
  const cwd = folderOf(packages)
  const done = join(cwd, 'installed')
  if (existsSync(done)) return
  console.error(`Installing ${packages.join(' ')}`)
  mkdirSync(cwd, { recursive: true })
  writeFileSync(join(cwd, 'package.json'), '{}')
  const flags = ['--prefix', '.', '--no-audit', '--no-fund', '--ignore-scripts', '--loglevel=error']
  await promisify(execFile)('npm', ['install', ...flags, ...packages], { cwd })
  writeFileSync(done, '')
}

if (!NODE_22) {
  console.error('pg-boss 11 and Graphile Worker 0.18 need Node 22.18 or later. Run this on it, or run .ci/run once.')
  process.exit(1)
}

const all = [...RELEASES.map(({ packages }) => packages), ...Object.values(APPS)]
const waiting = [...new Map(all.map((packages) => [folderOf(packages), packages])).values()]
await Promise.all(
  Array.from({ length: AT_ONCE }, async () => {
    while (waiting.length > 0) await install(waiting.shift())
  }),
)
if (process.argv.includes('--install-only')) process.exit(0)

// The tests add jobs with each library, so they run on the newer Node.
// Workers and commands run on this one where they can.
const given = process.argv.slice(2)
const words = ['node_modules/vitest/vitest.mjs', 'run', '--mode', 'compat', ...given.filter((word) => word !== '--all')]
const env = { ...process.env, JOBS_TEST_NODE: process.execPath, JOBS_TEST_ALL: given.includes('--all') ? '1' : '' }
process.exit(spawnSync(NODE_22, words, { stdio: 'inherit', env }).status ?? 1)
