// Every event on each pinned library. `npm run chaos -- --twins` sets TWINS to play more, and TWINS_SEED for others.
import { PINNED } from '../support/libraries.js'
import { EVENT_NAMES, sizeOf, twins } from './search.js'

const RELEASES = [
  ...PINNED.filter(({ alias }) => !alias),
  { title: 'BullMQ 6 on Postgres', family: 'BullMQ on Postgres' },
]
const wanted = Number(process.env.TWINS ?? 0)
const size = wanted > 0 ? 40 : 12
const batches = []
let seed = Number(process.env.TWINS_SEED ?? 1) * 100_000
let stories = 0
do
  for (const event of EVENT_NAMES)
    for (const release of RELEASES) {
      batches.push({ release, event, size, seed: seed++ })
      stories += sizeOf(release, size)
    }
while (stories < wanted)

console.log(`${stories} scenarios in ${batches.length} batches`)
twins(batches)
