import { formatBytes } from '../../base/text.js'
import { heapComesFirst } from '../../memory/heap-limit.js'
import type { Config } from '../process/config.js'
import type { ProcessLog } from '../process/log.js'

interface Boot {
  config: Config
  /** What is guarded. */
  names: string[]
  /** What adapters leave undone in a dry run, a sentence each. */
  wouldChange: string[]
  hasRedis: boolean
  isManaged: boolean
  smallHeap: { limitBytes: number } | undefined
}

export function logBoot(log: ProcessLog, { config, names, hasRedis, isManaged, smallHeap, wouldChange }: Boot): void {
  const { me, limits, settings } = config
  const limit =
    limits.limitBytes === undefined
      ? 'no memory limit (MAX_RSS is off)'
      : `a limit of ${formatBytes(limits.limitBytes)}${limits.isShared ? ' for the dyno' : ''}`
  const redis = hasRedis ? '' : ' No REDIS_URL, so no turns and no commands.'
  const mode = settings.dryRun ? [' This is a dry run.', ...wouldChange].join(' ') : ''
  const heap = smallHeap ? ` ${heapComesFirst(smallHeap.limitBytes)}` : ''
  const line = `Guarding ${names.join(', ') || 'this process (its memory only)'} on ${me.dyno} with ${limit}. ${howItRestarts(config, isManaged)}${heap}${mode}${redis}`
  log.say('info', line, { event: 'boot', ...limits, problem: undefined })
}

function howItRestarts({ me, platform, restartsInPlace }: Config, isManaged: boolean): string {
  const oneOff = platform.looksOneOff(me.dyno)
  const asks = oneOff === 'perhaps' ? `, so it first asks ${platform.advice.name} whether it is one` : ''
  if (oneOff) return `A one-off dyno is never restarted${asks}.`
  if (restartsInPlace && !platform.api) return 'It restarts in place, with no exit.'
  if (restartsInPlace && platform.api?.problem) return `It can restart only in place: ${platform.api.problem}.`
  return isManaged ? 'It is recycled in place.' : platform.advice.howItRestarts
}
