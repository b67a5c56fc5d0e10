// `npm run bench [NAME…]`. docs/internals/benchmarks.md gives each method, and the current figures.
import { stayAlive } from '../src/base/time.js'
import { automatic, automaticInnocents, watchCost } from './automatic.js'
import { budget } from './budget.js'
import { bursts } from './bursts.js'
import { children } from './children.js'
import { commands } from './commands.js'
import { corpus, corpusExpect, corpusFirstRestart, walkCost } from './corpus.js'
import { dashboard } from './dashboard.js'
import { failover } from './failover.js'
import { fullHeap, pauses } from './hostile.js'
import { kills } from './kills.js'
import { latency } from './latency.js'
import { leaksInBuffers, leaksInObjects, leaksMore, noLeak, redisSpace } from './leaks.js'
import { logLines } from './log-lines.js'
import { deploys, killed, saves } from './long-jobs.js'
import { idleCommands, millionJobs, overhead } from './overhead.js'
import { pm2 } from './pm2.js'
import { countingCost, queues } from './queues.js'
import { respawns } from './respawns.js'
import { deadSet, scale } from './scale.js'
import { SHAPE_BENCHMARKS } from './shapes.js'
import { cpuTime, loading } from './ways-in.js'

const BENCHMARKS: Record<string, () => Promise<void>> = {
  overhead,
  cpu: cpuTime,
  loading,
  commands,
  idle: idleCommands,
  children,
  latency,
  kills,
  bursts,
  deploys,
  saves,
  killed,
  failover,
  logs: logLines,
  scale,
  space: redisSpace,
  budget,
  dead: deadSet,
  queues,
  counting: countingCost,
  dashboard,
  million: millionJobs,
  pm2,
  respawns,
  'leaks-objects': leaksInObjects,
  'leaks-buffers': leaksInBuffers,
  'leaks-none': noLeak,
  'leaks-more': leaksMore,
  ...SHAPE_BENCHMARKS,
  corpus,
  'corpus-restart': corpusFirstRestart,
  'corpus-expect': corpusExpect,
  'walk-cost': walkCost,
  automatic: () => automatic('bullmq'),
  'automatic-server': () => automatic('express'),
  'automatic-innocents': automaticInnocents,
  'watch-cost': watchCost,
  'full-heap': fullHeap,
  pauses,
}

async function main(asked: string[]): Promise<void> {
  const unknown = asked.find((name) => !Object.hasOwn(BENCHMARKS, name))
  if (unknown) throw new Error(`There is no benchmark "${unknown}". There are: ${Object.keys(BENCHMARKS).join(', ')}.`)
  stayAlive()
  for (const name of asked.length > 0 ? asked : Object.keys(BENCHMARKS)) {
    console.log(`\n# ${name}`)
    await BENCHMARKS[name]?.()
  }
  process.exit()
}

void main(process.argv.slice(2))
