// BullMQ, on Redis and on Postgres, in each release that docs/queues.md lists.
import { forEachLibrary } from '../support/libraries.js'
import { versions } from '../support/versions.js'
import { RELEASES } from './releases.mjs'

forEachLibrary(
  RELEASES.filter(({ family }) => family.startsWith('BullMQ')),
  versions,
)
