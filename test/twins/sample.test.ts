// A seeded sample of the twin tests: each event once, and each library at least once. `npm run twins` plays them all.
import { PINNED } from '../support/libraries.js'
import { EVENT_NAMES, twins } from './search.js'

const RELEASES = PINNED.filter(({ alias }) => !alias)

twins(EVENT_NAMES.map((event, seed) => ({ release: RELEASES[(seed + 2) % RELEASES.length], event, size: 12, seed })))
