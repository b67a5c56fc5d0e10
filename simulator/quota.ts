// What Heroku says and does about a dyno's memory.
import type { App } from './app.js'
import { memoryByGroup } from './dyno.js'

const MB = 1024 * 1024

/** R15 comes at this many times the quota. */
function killRatioOf({ isInSpace, size }: App): number {
  return isInSpace ? 1 : /^performance-(l-ram|2?xl)$/i.test(size) ? 1.2 : 2
}

export function enforceQuota(app: App): void {
  const { quotaMb, logs, features } = app
  const alive = app.boots.filter(({ isAlive }) => isAlive)
  const memory = memoryByGroup(alive.map(({ pid }) => pid))
  for (const dyno of alive) {
    const say = (message: string): void => logs.write('heroku', dyno.name, message)
    const mb = (memory.get(dyno.pid) ?? 0) / MB
    if (features.has('log-runtime-metrics') && !app.lacks('log-runtime-metrics')) {
      say(
        `source=${dyno.name} dyno=heroku.1.${dyno.id} sample#memory_total=${mb.toFixed(2)}MB sample#memory_rss=${mb.toFixed(2)}MB sample#memory_swap=0.00MB sample#memory_quota=${quotaMb}.00MB`,
      )
    }
    if (mb <= quotaMb) continue
    say(`Process running mem=${Math.round(mb)}M(${((100 * mb) / quotaMb).toFixed(1)}%)`)
    const isKilled = mb > killRatioOf(app) * quotaMb
    say(isKilled ? 'Error R15 (Memory quota vastly exceeded)' : 'Error R14 (Memory quota exceeded)')
    if (isKilled) dyno.signal('SIGKILL')
  }
}
