// Checkpoints, and the ways that a long job ends, on each real queue library.
import { checkpoints, oneCheckpoint } from '../support/checkpoints.js'
import { CHOSEN, NEWEST } from '../support/chosen-releases.js'
import { endings } from '../support/endings.js'
import { forEachLibrary } from '../support/libraries.js'

forEachLibrary(CHOSEN, (guarded, release) => {
  if (NEWEST.includes(release.title)) checkpoints(guarded, release)
  else oneCheckpoint(guarded, release)
  endings(guarded, release)
})
