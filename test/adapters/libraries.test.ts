// Each queue library, in the version that package.json pins. `npm run compat` has the whole conformance suite.
import { forEachLibrary, PINNED } from '../support/libraries.js'
import { runOnce } from '../support/run-once.js'
import { smoke } from '../support/smoke.js'

forEachLibrary(
  PINNED.filter(({ alias }) => !alias),
  (guarded, release) => {
    smoke(guarded)
    runOnce(guarded, release)
  },
)
