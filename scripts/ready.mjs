// Makes a fresh clone ready: installs what is missing, builds what is stale, and finds a redis-server.
import { execSync } from 'node:child_process'
import { readdirSync, statSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { findRedisServer } from './redis-server.mjs'

process.chdir(fileURLToPath(new URL('..', import.meta.url)))
const changedAt = (file) => statSync(file, { throwIfNoEntry: false })?.mtimeMs ?? 0
const newestIn = (folder) =>
  Math.max(...readdirSync(folder, { recursive: true }).map((file) => changedAt(`${folder}/${file}`)))
const run = (command) => execSync(command, { stdio: ['ignore', 2, 2] })

if (!changedAt('node_modules/.bin/vitest')) run('npm ci --include=dev --ignore-scripts --no-audit --no-fund')
if (changedAt('dist/BUNDLED-LICENSES.txt') < Math.max(newestIn('src'), newestIn('commands')))
  run('node scripts/build.mjs')
try {
  findRedisServer()
} catch (error) {
  console.error(error.message)
  process.exit(1)
}
