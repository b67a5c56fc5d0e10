// What `checkpoint` must know of a pg-boss instance, guarded or not.

import { hasMethods } from '../../base/shapes.js'
import { addDatabase, IN_TRANSACTION } from '../cursors/databases.js'
import type { Execute } from './sql.js'

interface Boss {
  work(...all: unknown[]): Promise<string>
  getDb(): { executeSql: Execute }
}

type Handler = (rows: object[], ...more: unknown[]) => unknown

export function introduce(boss: Boss): void {
  if (!hasMethods(boss, 'getDb')) return
  const isNew = addDatabase(
    boss,
    'pg-boss',
    async (sql, values) => (await boss.getDb().executeSql(sql, values)).rows as never,
  )
  if (!isNew) return
  const work = boss.work.bind(boss)
  Reflect.set(boss, 'work', (...all: unknown[]) => {
    const isTransactional = (all[1] as { transactional?: unknown } | undefined)?.transactional
    return work(...all.map((one) => (isTransactional && typeof one === 'function' ? marking(one as Handler) : one)))
  })
}

function marking(handler: Handler): Handler {
  return (rows, ...more) => {
    for (const row of rows) Reflect.defineProperty(row, IN_TRANSACTION, { value: true })
    return handler(rows, ...more)
  }
}
