// The manager's own memory while its children keep dying.
import { readFileSync } from 'node:fs'
import { MB } from '../src/base/text.js'
import { parseStatus } from '../src/machine/processes.js'
import { BIN, eventually, onStage, report } from './support.js'

const RESPAWNS = 1000

export function respawns(): Promise<void> {
  const processes = { worker: `node ${BIN} run --processes 8 bench/apps/short-lived.cjs` }
  return onStage({ processes }, async ({ heroku }) => {
    let count = 0
    heroku.logs.on('line', ({ message }) => message.includes('"respawn"') && count++)
    delete heroku.config.REDIS_URL
    await heroku.scale('worker', 1)
    const readings: number[] = []
    for (let goal = RESPAWNS / 10; goal <= RESPAWNS; goal += RESPAWNS / 10) {
      await eventually(() => count >= goal, 200)
      readings.push(parseStatus(readFileSync(`/proc/${heroku.dynos[0]?.pid}/status`, 'latin1')).rssBytes / MB)
    }
    report(
      "The manager's RSS, every 100 of 1,000 respawns (Linux)",
      `${readings.map((mb) => mb.toFixed(0)).join(' ')} MB`,
      ['60 MB', Math.max(...readings) < 60],
    )
  })
}
