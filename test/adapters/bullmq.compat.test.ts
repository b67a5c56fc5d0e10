// BullMQ, on Redis and on Postgres, in each release that docs/reference/queue-libraries.md lists.
import { forEachLibrary } from '../support/libraries.js'
import { RELEASES } from '../support/library-releases.mjs'
import { versions } from '../support/versions.js'

forEachLibrary(
  RELEASES.filter(({ family }) => family.startsWith('BullMQ')),
  versions,
)
