// Jobs that need much memory while they run, and give it back.
export const HEAVY = { holdMb: 130 }
export const SMALL_DYNO = { quotaMb: 450 }

export function mostAtOnce(world) {
  let [running, most] = [0, 0]
  for (const { app } of world.lines()) {
    running += { started: 1, finished: -1 }[app] ?? 0
    most = Math.max(most, running)
  }
  return most
}
