// Programs that some tests need. `npm test` skips those tests when one is missing, and says so. CI skips nothing.
import { spawnSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { CACHE } from '../../scripts/redis-server.mjs'
import { INITDB } from '../../simulator/postgres.js'

const onPath = (name) => spawnSync('sh', ['-c', `command -v ${name}`], { encoding: 'utf8' }).stdout.trim() || undefined
const existing = (...paths) => paths.find((path) => path && existsSync(path))

export const programs = {
  'Heroku CLI': existing(`${CACHE}/heroku-cli/node_modules/heroku/bin/run.js`),
  Sidekiq: onPath('sidekiq'),
  Postgres: INITDB,
  Chromium: existing(
    onPath('chromium'),
    onPath('google-chrome'),
    '/Applications/Google Chrome.app/Contents/MacOS/Google Chrome',
  ),
  Kubernetes: existing(`${CACHE}/kubernetes/bin/kube-apiserver`),
  promtool: existing(onPath('promtool'), `${CACHE}/prometheus/usr/bin/promtool`),
  OpenSSL: onPath('openssl'),
  Python: onPath('python3'),
  'Node 22': process.execve ? process.execPath : existing(`${CACHE}/node-22/bin/node`),
}

export function setup() {
  const missing = Object.keys(programs).filter((name) => !programs[name])
  // Kubernetes can be installed only with micromamba.
  const needed = missing.filter((name) => name !== 'Kubernetes' || onPath('micromamba'))
  if (needed.length > 0 && process.env.JOBS_TEST_SKIP === 'nothing') throw new Error(`Missing: ${needed.join(', ')}`)
  return () =>
    missing.length > 0 && console.log(`Skipped the tests that need: ${missing.join(', ')}. .ci/run installs them.`)
}
