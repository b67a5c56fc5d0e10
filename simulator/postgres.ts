// A real Postgres server on loopback, for tests and benchmarks.
import { execFileSync, spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { untilStayingAlive } from '../src/base/time.js'
import { freePort } from './ports.js'

const NOBODY = 65_534
const DEBIAN = '/usr/lib/postgresql'

/** Undefined where Postgres is not installed. */
export const INITDB = [
  ...(existsSync(DEBIAN) ? readdirSync(DEBIAN) : []).map((version) => `${DEBIAN}/${version}/bin/initdb`),
  spawnSync('sh', ['-c', 'command -v initdb'], { encoding: 'utf8' }).stdout.trim(),
].find((path) => existsSync(path))

export async function startPostgres(): Promise<{ url: string; close(): Promise<void> }> {
  if (!INITDB) throw new Error('This needs Postgres, which .ci/run installs.')
  const [folder, port] = [mkdtempSync(join(tmpdir(), 'heroku-jobs-pg-')), await freePort()]
  // Postgres refuses to run as root.
  const user = process.getuid?.() === 0 ? { uid: NOBODY, gid: NOBODY, cwd: folder } : {}
  if (user.uid) chownSync(folder, NOBODY, NOBODY)
  execFileSync(INITDB, ['-D', folder, '-U', 'test', '-A', 'trust', '--no-sync'], { ...user, stdio: 'pipe' })
  const words = ['-D', folder, '-F', '-p', String(port), '-h', '127.0.0.1', '-k', '']
  const server = spawn(join(dirname(INITDB), 'postgres'), words, user)
  let log = ''
  server.stderr.on('data', (chunk) => {
    log += chunk
  })
  if (!(await untilStayingAlive(() => log.includes('ready to accept connections'), { timeoutMs: 70_000 })))
    throw new Error(`Postgres did not start: ${log}`)
  return {
    url: `postgres://test@127.0.0.1:${port}/postgres`,
    async close() {
      server.kill('SIGQUIT')
      await once(server, 'exit')
      rmSync(folder, { recursive: true, force: true })
    },
  }
}
