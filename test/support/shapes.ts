// The apps of test/fixtures/shapes, under traffic.
import { readFileSync } from 'node:fs'
import { trafficFor } from '../../bench/traffic.js'
import { ROOT } from './world.js'

export const WORK = 'test/fixtures/shapes/work.cjs'

/** The line of the fixture that holds this text. */
export function lineWith(text) {
  return `${WORK}:${
    readFileSync(`${ROOT}/${WORK}`, 'utf8')
      .split('\n')
      .findIndex((line) => line.includes(text)) + 1
  }`
}

export async function underTraffic(world, shape, { config, dynos = 1, leaks = true, jobsASecond = 40 } = {}) {
  await world.withWorkers(
    dynos,
    { APP: shape.app, ...config },
    { processes: { worker: 'node test/fixtures/shapes/app.cjs' } },
  )
  const traffic = trafficFor(shape, 3, leaks, jobsASecond * dynos)
  const ending = new AbortController()
  const sent = traffic.send({ redis: world.redis, port: () => world.heroku.dyno('worker.1')?.plan.port }, ending.signal)
  const stop = () => {
    ending.abort()
    return sent
  }
  world.cleanUps.push(stop)
  return { leaker: traffic.leaker, stop }
}
