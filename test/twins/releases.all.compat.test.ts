// The twin tests, on releases that take another way through an adapter than the pinned ones. Only --all runs them.

import { RELEASES } from '../support/library-releases.mjs'
import { EVENT_NAMES, twins } from './search.js'

const TITLES = ['BullMQ 5.81.6', 'Bull 3.29.3', 'pg-boss 12.40.0', 'Graphile Worker 0.16.6', 'Graphile Worker 0.18.0']

twins(
  RELEASES.filter(({ title }) => TITLES.includes(title)).flatMap((release) =>
    EVENT_NAMES.map((event, seed) => ({ release, event, size: 20, seed })),
  ),
)
