// The other queue libraries, in each release that docs/reference/queue-libraries.md lists.
import { forEachLibrary } from '../support/libraries.js'
import { versions } from '../support/versions.js'
import { RELEASES } from './releases.mjs'

forEachLibrary(
  RELEASES.filter(({ family }) => !family.startsWith('BullMQ')),
  versions,
)
