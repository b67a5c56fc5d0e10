// Each library's newest release, and older ones that take another way: one, or all with --all.
import { RELEASES, RUNS_ALL } from './library-releases.mjs'

export const NEWEST = [
  'BullMQ 6.9.0',
  'BullMQ 6.9.0 on Postgres',
  'Bull 4.16.5',
  'Bee-Queue 2.0.0',
  'pg-boss 12.40.0',
  'Graphile Worker 0.18.0',
]
const OLDER = [
  'BullMQ 5.0.0',
  'BullMQ 5.49.0',
  'BullMQ 6.0.0 on Postgres',
  'Bull 3.7.0',
  'Bee-Queue 1.0.0',
  'pg-boss 10.0.0',
  'pg-boss 11.1.2',
  'Graphile Worker 0.16.2',
]

const titles = [...NEWEST, ...OLDER.slice(RUNS_ALL ? 0 : -1)]
export const CHOSEN = RELEASES.filter(({ title }) => titles.includes(title))
