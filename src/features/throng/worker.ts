// throng, which Heroku's own guide uses, has two traps. Its options are out of our reach, so we name the fix.
import { readFileSync } from 'node:fs'
import { count } from '../../base/text.js'
import type { Core, Feature } from '../../core/feature.js'
import type { Briefing } from '../../core/managed/channel.js'

export function start({ config, workload, manager }: Core): Feature {
  const gap = throngLimitation(config.shutdownTime('signal').exitMs, manager?.briefing)
  workload.addGap(() => gap)
  return {}
}

/** `neededMs` is the longest that a shutdown may take. Undefined with no throng, or where its set-up is right. */
function throngLimitation(neededMs: number, briefing: Briefing | undefined): string | undefined {
  const throng = Object.values(require.cache ?? {}).find((one) =>
    /[\\/]throng[\\/]lib[\\/]throng\.js$/.test(one?.id ?? ''),
  )
  if (!throng) return undefined
  if (briefing) {
    const processes = count(briefing.processes, 'worker')
    return `Under heroku-jobs run, throng forks nothing and skips its master function, so this dyno has ${processes} whatever throng was told. Call your start function in place of throng, and set the number with --processes.`
  }
  if (graceMsIn(throng.parent?.filename ?? process.argv[1]) >= neededMs) return undefined
  const graceMs = Math.ceil((neededMs + 1) / 1000) * 1000
  return `throng ends its workers 5 s after SIGTERM unless it is given a grace, which interrupts running jobs. Pass it grace: ${graceMs}, as a number in the file that calls it.`
}

/** As written in the file: `grace: 30_000` or `grace: 30 * 1000`. */
function graceMsIn(file = ''): number {
  try {
    const written = /^(?!\s*\/\/).*\bgrace\s*:\s*([\d_e* ]+)/m.exec(readFileSync(file, 'utf8'))?.[1] ?? '0'
    return written.split('*').reduce((product, factor) => product * Number(factor.replaceAll('_', '')), 1)
  } catch {
    return 0
  }
}
