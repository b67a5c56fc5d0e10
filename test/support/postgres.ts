import { execFileSync } from 'node:child_process'
import { dirname, join } from 'node:path'
import { afterAll, beforeAll } from 'vitest'
import { startPostgres } from '../../simulator/postgres.js'
import { programs } from './optional.js'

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
