// A worker off Heroku, under a supervisor that starts it again.
import { Store } from '../../src/redis/store.js'
import { BIN } from './world.js'

export const base = (world) => ({ REDIS_URL: world.server.url, JOBS_CHECK_INTERVAL: '100ms' })

/** Off Heroku, our keys have no app's name. */
export async function startUnnamed(world) {
  await world.start()
  world.store.close()
  world.store = new Store({ url: world.server.url })
  await world.store.connected()
}

/** Starts it again after any exit code but 0. */
export function supervise(world, env, words = ['test/fixtures/worker.mjs'], options = {}) {
  const instance = { exits: [] }
  const start = () => {
    instance.process = world.spawn(words, { ...base(world), ...env }, options)
    void instance.process.ended.then(({ code }) => instance.exits.push(code) && code === 75 && start())
  }
  start()
  return instance
}

export const cli = (world, words, env) =>
  world.spawn([BIN, ...words.split(' ')], { ...base(world), ...env }, { label: '' }).ended
