// Memory is read for the whole process. This says whose each rise and fall most likely is. Pure.
import { MB } from '../../base/text.js'
import type { Followed, Kind } from './kind.js'
import { AREAS, type Area, type Areas, areasOf, hasSmallRuns } from './peaks.js'

/** An unexpected rise is laid on one run, unless it would be less than this for each. */
const EVEN_BYTES = 4 * MB
const ALIKE_RUNS = 5

const sumOf = (values: number[]): number => values.reduce((sum, value) => sum + value, 0)
const startedOf = (kind: Kind): Followed[] => [...kind.followed].filter((run) => run.hasStarted)
const isUnknown = (kind: Kind): boolean => kind.isNew || kind.peaks.killed !== undefined

/** Until several runs have been alike. */
const mayBeUneven = ({ peaks }: Kind): boolean => peaks.recentBytes.length < ALIKE_RUNS || hasSmallRuns(peaks)

/** `priorOf` is what a name is taken to need while nothing is known of it. */
export function blameRise(rise: Areas, busy: Kind[], priorOf: (kind: Kind) => number, now: number): void {
  const kinds = busy.filter((kind) => startedOf(kind).length > 0)
  const gains = new Map<Followed, Areas>()
  for (const area of AREAS.filter((one) => rise[one] > 0)) {
    const expectedOf = (kind: Kind): number =>
      kind.isNew
        ? Math.max(priorOf(kind) * shareSoFar(kind, area), ...startedOf(kind).map(({ top }) => top[area]))
        : areasOf(kind.peaks, kind.knownBytes)[area]
    const shares = sharesOf(rise[area], area, kinds, expectedOf)
    for (const kind of kinds) {
      const runs = startedOf(kind)
      const ownBytes = sumOf(runs.map((run) => shares.get(run) ?? 0))
      const mayBeIts = isUnknown(kind) || expectedOf(kind) >= kind.knownBytes / 3
      for (const run of runs) {
        gains.set(run, { heap: 0, children: 0, other: 0, ...gains.get(run), [area]: shares.get(run) ?? 0 })
        if (mayBeIts) run.besideBytes += rise[area] - ownBytes
      }
    }
  }
  for (const [run, gain] of gains) run.gain(gain, now)
}

/** All of it, until its first run has shown where it grows. */
function shareSoFar(kind: Kind, area: Area): number {
  const [first] = kind.followed
  return first && first.bytes >= 2 * EVEN_BYTES ? first.held[area] / first.bytes : 1
}

/** First on the runs that were expected to grow there. What they do not explain goes to those of which least is known. */
function sharesOf(bytes: number, area: Area, kinds: Kind[], expectedOf: (kind: Kind) => number): Map<Followed, number> {
  const shares = new Map<Followed, number>()
  const give = (run: Followed, more: number): unknown => shares.set(run, (shares.get(run) ?? 0) + more)
  // Where some of a name's runs are small, an even split would hide the large ones. Among equals it is the newest.
  const sizeOf = (run: Followed): number => Math.floor(run.held[area] / (2 * EVEN_BYTES))
  const largestFirst = (kind: Kind): Followed[] =>
    startedOf(kind)
      .reverse()
      .sort((a, b) => sizeOf(b) - sizeOf(a))
  const expected = kinds.map((kind) => {
    const [needBytes, isUneven, runs] = [expectedOf(kind), hasSmallRuns(kind.peaks), largestFirst(kind)]
    const remaining = runs.map((run, index) => {
      if (run.isSettled && isUneven) return 0
      // A peak that is known too low would never be put right if the small runs took all that is beyond it.
      return Math.max(0, needBytes * (isUneven && index === 0 ? 2 : 1) - run.held[area])
    })
    return { runs, isUneven, remaining }
  })
  const expectedBytes = sumOf(expected.flatMap(({ remaining }) => remaining))
  const part = Math.min(1, bytes / (expectedBytes || 1))
  for (const { runs, isUneven, remaining } of expected) {
    let left = sumOf(remaining) * part
    for (const [index, run] of runs.entries()) {
      const more = isUneven ? Math.min(left, remaining[index] ?? 0) : (remaining[index] ?? 0) * part
      left -= more
      give(run, more)
    }
  }

  const suspects = bytes > expectedBytes ? suspectsAmong(kinds, expectedOf) : []
  for (const kind of suspects) {
    const [more, runs] = [(bytes - expectedBytes) / suspects.length, largestFirst(kind)]
    const evenBytes = (more + sumOf(runs.map((run) => run.bytes))) / runs.length
    const isUneven = mayBeUneven(kind) || kind.knownBytes < EVEN_BYTES
    const blamed = isUneven && evenBytes >= EVEN_BYTES ? runs.slice(0, 1) : runs
    for (const run of blamed) give(run, more / blamed.length)
  }
  return shares
}

function suspectsAmong(kinds: Kind[], expectedOf: (kind: Kind) => number): Kind[] {
  const has = (kind: Kind, holds: (run: Followed) => boolean): boolean => startedOf(kind).some(holds)
  const tests: ((kind: Kind) => boolean)[] = [
    (kind) => isUnknown(kind) && has(kind, (run) => !run.isSettled && run.isSurprise),
    (kind) => isUnknown(kind) && has(kind, (run) => !run.isSettled),
    (kind) => isUnknown(kind) || expectedOf(kind) >= EVEN_BYTES,
    (kind) => kind.knownBytes >= EVEN_BYTES,
  ]
  return tests.map((test) => kinds.filter(test)).find((found) => found.length > 0) ?? kinds
}

/** Takes a fall from each of these in turn. */
export function takeFall(fall: Areas, holders: Areas[]): void {
  for (const area of AREAS) {
    let left = fall[area]
    for (const holder of holders) {
      const taken = Math.min(left, holder[area])
      holder[area] -= taken
      left -= taken
    }
  }
}
