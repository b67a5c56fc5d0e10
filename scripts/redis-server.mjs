// Finds a redis-server. On Debian and Ubuntu it can fetch one into a cache, with no root. Run it to print the path.
import { execFileSync, spawnSync } from 'node:child_process'
import { mkdirSync, readdirSync, writeFileSync } from 'node:fs'
import { homedir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

export const CACHE = join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'heroku-jobs')
const FOLDER = join(CACHE, 'redis')
const CACHED = join(FOLDER, 'redis-server')

const works = (program) => spawnSync(program, ['--version']).status === 0

function fetchFromApt() {
  console.error(`Fetching redis-server into ${FOLDER}`)
  for (const folder of ['lists/partial', 'cache/archives/partial']) mkdirSync(join(FOLDER, folder), { recursive: true })
  const options = [`Dir::State::lists=${FOLDER}/lists`, `Dir::Cache=${FOLDER}/cache`, 'Debug::NoLocking=1'].flatMap(
    (option) => ['-o', option],
  )
  const apt = (...words) => execFileSync('apt-get', ['-qq', ...options, ...words], { cwd: FOLDER, stdio: 'pipe' })
  apt('update')
  apt('download', 'redis-server', 'redis-tools', 'libjemalloc2', 'liblzf1', 'libatomic1')
  for (const file of readdirSync(FOLDER))
    if (file.endsWith('.deb')) execFileSync('dpkg', ['-x', file, 'root'], { cwd: FOLDER })
  const libraries = readdirSync(`${FOLDER}/root/usr/lib`).map((name) => `${FOLDER}/root/usr/lib/${name}`)
  const script = `#!/bin/sh\nLD_LIBRARY_PATH='${libraries.join(':')}' exec '${FOLDER}/root/usr/bin/redis-server' "$@"\n`
  writeFileSync(CACHED, script, { mode: 0o755 })
}

export function findRedisServer() {
  const found = ['redis-server', 'valkey-server', CACHED].find(works)
  if (found) return found
  let why = ''
  try {
    if (works('apt-get')) fetchFromApt()
  } catch (error) {
    why = ` Fetching one failed: ${error.message}`
  }
  if (works(CACHED)) return CACHED
  throw new Error(
    `This needs redis-server 6.2 or later. Install it (brew install redis, dnf install redis or apk add redis), and try again.${why}`,
  )
}

if (process.argv[1] === fileURLToPath(import.meta.url)) console.log(findRedisServer())
