// The conformance suite again, on apps that never call `guard`.
import { conformance } from '../support/conformance.js'
import { forEachLibrary } from '../support/libraries.js'
import { RELEASES, RUNS_ALL } from '../support/library-releases.mjs'

const TITLES = [
  'pg-boss 12.40.0',
  'Graphile Worker 0.18.0',
  ...(RUNS_ALL ? ['pg-boss 11.1.2', 'Graphile Worker 0.17.3'] : []),
]

forEachLibrary(
  RELEASES.filter(({ title }) => TITLES.includes(title)).map((release) => ({
    ...release,
    title: `${release.title} under heroku-jobs run`,
    isManaged: true,
  })),
  conformance,
)
