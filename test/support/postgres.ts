import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { chownSync, mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { afterAll, beforeAll } from 'vitest'
import { freePort } from '../../simulator/ports.js'
import { programs } from './optional.js'
import { until } from './world.js'

const NOBODY = 65_534

/** One server for the calling file's tests. The result gives a URL and a schema that no other test has. */
export function sharedPostgres() {
  let postgres
  let schemas = 0
  beforeAll(async () => {
    if (programs.Postgres) postgres = await startPostgres()
  })
  afterAll(() => postgres?.close())
  return (needsOwnDatabase = false) => {
    const name = `jobs_${schemas++}`
    if (!needsOwnDatabase) return [postgres.url, name]
    execFileSync(join(dirname(programs.Postgres), 'createdb'), ['--maintenance-db', postgres.url, name])
    return [postgres.url.replace(/postgres$/, name), name]
  }
}

async function startPostgres() {
  const [folder, port] = [mkdtempSync(join(tmpdir(), 'heroku-jobs-pg-')), await freePort()]
  // Postgres refuses to run as root.
  const user = process.getuid() === 0 ? { uid: NOBODY, gid: NOBODY, cwd: folder } : {}
  if (user.uid) chownSync(folder, NOBODY, NOBODY)
  execFileSync(programs.Postgres, ['-D', folder, '-U', 'test', '-A', 'trust', '--no-sync'], { ...user, stdio: 'pipe' })
  const server = spawn(
    join(dirname(programs.Postgres), 'postgres'),
    ['-D', folder, '-F', '-p', String(port), '-h', '127.0.0.1', '-k', ''],
    user,
  )
  let log = ''
  server.stderr.on('data', (chunk) => (log += chunk))
  await until(() => log.includes('ready to accept connections'))
  return {
    url: `postgres://test@127.0.0.1:${port}/postgres`,
    async close() {
      server.kill('SIGQUIT')
      await once(server, 'exit')
      rmSync(folder, { recursive: true, force: true })
    },
  }
}
