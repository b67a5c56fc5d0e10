// Is memory growing? A timeline, the approach to a limit and `expectNoLeak` all ask it here. Pure.

/** What was kept at some time, or after some number of calls. */
export type Level = readonly [at: number, bytes: number]

export interface Growth {
  /** From the first level to the last, and for each unit of `at`. */
  bytes: number
  rate: number
  /** It is more than noise, and has not ended, as it does when a cache is full. */
  goesOn: boolean
  /** It also went on between every two levels, so it is not one step. */
  isEven: boolean
}

/** A part keeps up if it rises at more than `share` of the rate of the whole. */
export function growthOf(levels: readonly Level[], noiseBytes = 0, share = 1 / 3): Growth {
  const rateBetween = (from: Level = [0, 0], to = from): number => (to[1] - from[1]) / (to[0] - from[0] || 1)
  const bytes = (levels.at(-1)?.[1] ?? 0) - (levels[0]?.[1] ?? 0)
  const rate = rateBetween(levels[0], levels.at(-1))
  const keepsUp = levels
    .slice(1)
    .map((to, index) => bytes > noiseBytes && rateBetween(levels[index], to) > rate * share)
  const goesOn = keepsUp.at(-1) === true
  return { bytes, rate, goesOn, isEven: goesOn && keepsUp.every(Boolean) }
}
