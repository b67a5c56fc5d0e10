// Plays a batch of stories to one twin: real processes, on the real library.
import { appendFileSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { TWIN_LIBRARIES } from '../fixtures/twin/libraries.mjs'
import { forEach } from '../fixtures/twin/stores.mjs'
import { until, World } from '../support/world.js'
import { EVENTS } from './events.js'

/** No event tells that nothing more will happen. `stuck` stands for a lock's time, and `over` is giving up. */
const STILL_MS = { stuck: 1500, over: 6000 }
const MOST_EXPIRIES = 12

const keyOf = ({ queue, id }) => `${queue} ${id}`

/** By queue: its steps in order, its jobs as they are stored, and what else the store holds for it. */
export async function play({ library, newUrl, event, ownHandler, stories, isGuarded }) {
  const world = new World()
  try {
    await world.start()
    const url = newUrl?.() ?? world.server.url
    const store = await (await TWIN_LIBRARIES[library.LIBRARY](library)).open(url, stories)
    world.cleanUps.push(store.close)
    const plan = { stories, ownHandler: ownHandler || (!isGuarded && EVENTS[event].bareNeedsHandler) }
    writeFileSync(join(world.folder, 'plan'), JSON.stringify(plan))
    const env = { ...library, QUEUE_URL: url, GUARDED: isGuarded ? '1' : '' }
    return await new Twin(world, store, stories, env).play(EVENTS[event], isGuarded)
  } catch (error) {
    const last = world.lines().slice(-8)
    throw new Error(`${event}, ${isGuarded ? 'guarded' : 'bare'}: ${JSON.stringify(last)}`, { cause: error })
  } finally {
    await world.close()
  }
}

class Twin {
  #apps = []
  #stuck = new Set()

  constructor(world, store, stories, env) {
    Object.assign(this, { world, store, stories, env, file: join(world.folder, 'ledger') })
    writeFileSync(this.file, '')
  }

  get ledger() {
    return readFileSync(this.file, 'utf8')
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line))
  }

  async play(event, isGuarded) {
    const { world, store, stories } = this
    await this.#add('before')
    const app = await this.#start(event.env)
    await until(() => new Set(this.#running(app).map(({ queue }) => queue)).size === Object.keys(stories).length)
    await this.#add('meanwhile')
    const saw = (what) => until(() => this.ledger.some((step) => step.what === what), what)
    const letGo = async () => {
      const held = this.#running(app).map(keyOf)
      world.open('first')
      await until(() => held.every((key) => this.ledger.some((step) => step.what === 'ended' && keyOf(step) === key)))
    }
    const startNext = () => this.#start()
    const result = await event.happen({ world, store, stories, app, isGuarded, saw, letGo, startNext })
    if (result === 'may hang') {
      if (!isGuarded) setTimeout(() => app.kill('SIGKILL'), STILL_MS.over).unref()
      await app.ended
    }

    const hasEnded = app.exitCode !== null || app.signalCode !== null
    if (hasEnded) await this.#replace(app, event, isGuarded)
    else world.open('first')
    await this.#settle()
    const earlier = await store.look()
    appendFileSync(this.file, '{"what":"settled"}\n')
    await this.#add('afterwards')
    await this.#settle()

    const [jobs, strays, { ledger }] = [await store.look(), await store.strays(), this]
    const completed = (await store.completed?.()) ?? ledger.filter(({ what }) => what === 'completed')
    const hasCleanedUp = !hasEnded || ledger.some(({ what }) => what === 'cleaned up')
    return forEach(stories, (name) => {
      const own = (all) => all.filter(({ queue }) => queue === name)
      return {
        steps: ledger.filter(({ queue }) => queue === undefined || queue === name),
        completed: own(completed).map(({ label }) => label),
        earlier: own(earlier),
        jobs: own(jobs),
        strays: strays.filter(({ queue }) => queue === name || !stories[queue]).map(({ key }) => key),
        wasStuck: this.#stuck.has(name),
        hasCleanedUp,
      }
    })
  }

  async #replace(app, { isKill, isSmooth, isBeside }, isGuarded) {
    const interrupted = [...this.#running(app), ...this.ledger.filter(({ how }) => how === 'cut short')]
    appendFileSync(this.file, `${JSON.stringify({ what: 'exited', pid: app.pid })}\n`)
    if (!isSmooth && !isBeside) await this.#add('between')
    // A guarded shutdown should leave nothing else whose lock must run out.
    for (const { queue, id } of interrupted)
      if (!isGuarded || isKill || this.stories[queue].runsOnce) await this.store.expire(queue, id)
    if (!isBeside) await this.#start()
  }

  async #start(more) {
    const GATE = this.#apps.length === 0 ? 'first' : 'plan'
    const app = this.world.local({ ...this.env, ...more, GATE }, ['test/fixtures/twin/app.mjs'])
    this.#apps.push(app)
    await until(() => this.ledger.some(({ what, pid }) => what === 'ready' && pid === app.pid), 'the app starts')
    return app
  }

  #add(time) {
    return forEach(this.stories, async (queue, story) => {
      for (const job of story[time] ?? []) await this.store.add(queue, job)
    })
  }

  /** Those whose code has not ended. */
  #running({ pid }) {
    const runs = new Map()
    for (const step of this.ledger.filter((one) => one.pid === pid))
      if (step.what === 'started') runs.set(keyOf(step), step)
      else if (step.what === 'ended') runs.delete(keyOf(step))
    return [...runs.values()]
  }

  /** Until no job is due or active. One that stays active with no code running gets what its library would give it. */
  async #settle() {
    for (let last, changedAt, hasExpired, expiries = 0; expiries <= MOST_EXPIRIES; await sleep(60)) {
      await this.store.hurry?.()
      const open = (await this.store.look()).filter(({ state }) => state === 'due' || state === 'active')
      const now = JSON.stringify([open.map(keyOf).sort(), this.ledger.length])
      // A job that moves between two reads is in neither, so it takes two looks.
      if (open.length === 0 && now === last) return
      if (now !== last) [last, changedAt, hasExpired] = [now, performance.now(), false]
      const stillMs = performance.now() - changedAt
      if (stillMs > STILL_MS.over) return
      if (stillMs < STILL_MS.stuck || hasExpired) continue
      hasExpired = true
      expiries++
      for (const { queue, id } of open.filter(({ state }) => state === 'active')) {
        this.#stuck.add(queue)
        await this.store.expire(queue, id)
      }
    }
  }
}
