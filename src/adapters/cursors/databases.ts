// A job of pg-boss or Graphile Worker is a bare row. Its database is known from what `guard` was given.

export type SqlQuery = <Row>(sql: string, values: unknown[]) => Promise<Row[]>

export interface Database {
  library: 'pg-boss' | 'graphile'
  query: SqlQuery
  /** Quoted. Where its last job was found. */
  schema?: string
}

/** Marks a job whose work is rolled back unless it succeeds. */
export const IN_TRANSACTION = Symbol.for('heroku-jobs.in-transaction')

/** Shared by every copy of the package in the process. */
const SLOT = Symbol.for('heroku-jobs.databases.v1')
const slots = globalThis as { [SLOT]?: { owners: Set<WeakRef<object>>; of: WeakMap<object, Database> } }
slots[SLOT] ??= { owners: new Set(), of: new WeakMap() }
const known = slots[SLOT]

/** It is forgotten with its owner. False if it was known. */
export function addDatabase(owner: object, library: Database['library'], query: SqlQuery): boolean {
  if (known.of.has(owner)) return false
  for (const ref of known.owners) if (!ref.deref()) known.owners.delete(ref)
  known.owners.add(new WeakRef(owner))
  known.of.set(owner, { library, query })
  return true
}

/** The newest first. */
export function databasesOf(library: Database['library']): Database[] {
  const all = [...known.owners].flatMap((ref) => known.of.get(ref.deref() ?? ref) ?? [])
  return all.filter((database) => database.library === library).reverse()
}
