// A worker for heavy jobs: guarded, bare, or behind a plain threshold on its memory.
const { readFileSync } = require('node:fs')
const { setTimeout: sleep } = require('node:timers/promises')
const { Worker } = require('bullmq')
const perform = require('./heavy-jobs.cjs')

const { env, pid } = process
const THRESHOLD = { bytes: 0.8 * env.MEMORY_AVAILABLE * 2 ** 20, gapMs: 50 }

function childBytes(child) {
  try {
    return /RssAnon:\s+(\d+)/.exec(readFileSync(`/proc/${child}/status`, 'latin1'))[1] * 1024
  } catch {
    return 0
  }
}

function usedBytes() {
  const children = readFileSync(`/proc/${pid}/task/${pid}/children`, 'latin1').match(/\d+/g) ?? []
  return children.reduce((sum, child) => sum + childBytes(child), process.memoryUsage.rss())
}

let [running, line] = [0, Promise.resolve()]

async function behindThreshold(job) {
  const turn = line.then(async () => {
    while (running > 0 && usedBytes() > THRESHOLD.bytes) await sleep(THRESHOLD.gapMs)
    running++
  })
  line = turn.then(() => sleep(THRESHOLD.gapMs))
  await turn
  await perform(job).finally(() => running--)
}

const options = { connection: { url: env.REDIS_URL }, concurrency: Number(env.CONCURRENCY) }
const worker = new Worker('work', env.HOW === 'threshold' ? behindThreshold : perform, options)
if (env.HOW === 'guard') require('heroku-jobs').guard(worker)
worker.waitUntilReady().then(() => console.log('ready'))
