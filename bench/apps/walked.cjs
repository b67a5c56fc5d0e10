// Walks a process with 150 MB of objects while it works, and reports the walk's own pauses and memory.
const { monitorEventLoopDelay } = require('node:perf_hooks')
const { setTimeout: sleep } = require('node:timers/promises')
const { getHeapStatistics } = require('node:v8')
const { HolderSearch } = require('../../dist/src/features/leaks/holders/search.js')

const libraries = ['bullmq', 'express', 'lodash', 'ajv'].map(require)
const rowOf = (id) => ({ id, price: id + 0.5, tags: [id, id] })
const SHAPES = {
  array: [[], (id) => rows.push(rowOf(id))],
  Map: [new Map(), (id) => rows.set(`row ${id}`, rowOf(id))],
  tree: [[], (id) => (id % 100 ? rows.at(-1).push(rowOf(id)) : rows.push([]))],
  object: [{}, (id) => Reflect.set(rows, `row ${id}`, rowOf(id))],
}
const [rows, add] = SHAPES[process.env.SHAPE]
const leaked = []
const job = () => [libraries, rows, leaked.push(0)]

async function main() {
  for (let id = 0; getHeapStatistics().used_heap_size < 150 * 2 ** 20; globalThis.gc())
    for (const end = id + 50_000; id < end; id++) add(id)
  let [mostBytes, finished] = [0, 0]
  setInterval(() => {
    const garbage = Array.from({ length: 3000 }, (_, id) => [id, id + 0.5])
    if (garbage.length > 0 && Math.random() < 0.3 && job()) finished++
  }, 33)
  await sleep(8000)
  const before = process.memoryUsage.rss()
  setInterval(() => (mostBytes = Math.max(mostBytes, process.memoryUsage.rss() - before)), 10)
  const search = new HolderSearch("an operator's command")
  const delay = monitorEventLoopDelay({ resolution: 1 })
  delay.enable()
  await search.walk([job], 1000)
  for (const endsAt = Date.now() + 10_000; Date.now() < endsAt; finished = 0) {
    await sleep(150)
    search.note({ finished: new Map([['job', finished]]), running: new Map() })
  }
  const [holder] = await search.holders()
  await sleep(20)
  process.send({ longestMs: delay.max / 1e6, mostBytes, path: holder?.path })
}

main()
