// Many light stand-ins for guarded processes. Each has its own connection, and speaks through the real fleet code.
const { randomUUID } = require('node:crypto')
const { coalesce } = require('../../dist/src/base/time.js')
const { answerQuestions } = require('../../dist/src/core/fleet/questions.js')
const { Beats } = require('../../dist/src/core/fleet/beats.js')
const { BEAT_MS, leave } = require('../../dist/src/core/fleet/registry.js')
const { Store } = require('../../dist/src/redis/store.js')

const running = new Map()

async function standIn(dyno) {
  const beats = new Beats()
  const store = new Store({ url: process.env.REDIS_URL, app: process.env.HEROKU_APP_NAME })
  const boot = `${dyno}/${randomUUID()}`
  const record = {
    ...{ id: `${boot}/1`, dyno, type: 'worker', boot, bootIsExact: true, onHeroku: true, pid: 2, ppid: 1 },
    ...{ startedAt: Date.now(), state: 'working', ready: true, idle: false, obeys: [], busy: 0, concurrency: 5 },
    ...{ jobs: [], guards: ['bullmq:work'], takesJobs: true, servesRequests: false, problems: [], limits: [] },
    ...{ rssBytes: 2e8, bootBytes: 1e8 },
  }
  let isNews = true
  const sync = coalesce(async () => {
    const { orders } = await beats.send(store, record, isNews)
    const state = orders.some(({ kind }) => kind === 'drain')
      ? 'draining'
      : orders.some(({ kind }) => kind === 'quiet')
        ? 'quiet'
        : 'working'
    const obeys = orders.map(({ id }) => id)
    isNews = obeys.join() !== record.obeys.join()
    Object.assign(record, { state, obeys, idle: state !== 'working' })
    if (isNews) again()
  })
  const again = () => void sync().catch(() => {})
  await store.connected(60_000)
  await answerQuestions(store, record.id, { report: () => record })
  await store.listen(store.keys.channels.orders(boot), again)
  await sync()
  const timer = setInterval(again, BEAT_MS)
  running.set(dyno, async () => {
    clearInterval(timer)
    await leave(store, record)
    store.close()
  })
}

process.on('message', async ({ start, restart }) => {
  if (restart)
    return running
      .get(restart)()
      .then(() => standIn(restart))
  for (const dyno of start) await standIn(dyno)
  process.send('started')
})
