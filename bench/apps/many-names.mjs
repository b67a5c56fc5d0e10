// Fills a process's history to its cap. Windows come every 100 ms at most, so the clock is sped up.
import { randomUUID } from 'node:crypto'
import { setImmediate as turn } from 'node:timers/promises'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { guard } from 'heroku-jobs'

setFlagsFromString('--expose-gc')
const collect = runInNewContext('gc')
const realNow = performance.now.bind(performance)
performance.now = () => realNow() * 20

const handle = guard({ checkInterval: '10ms' })
const names = Array.from({ length: Number(process.env.NAMES) }, () => `job-${randomUUID()}`)
for (let window = 0; window < 1500; window++) {
  for (let job = 0; job < 600; job++) await handle.wrap(names[Math.floor(Math.random() * names.length)], () => {})()
  collect()
  await turn()
  await turn()
}
await handle.close()
process.send('done')
