// Hosts that a measurement could hurt: test/fixtures/hostile.cjs, with the guard and without.
import { existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Queue } from 'bullmq'
import { parseObject } from '../src/base/text.js'
import { cancel, every, ignore, sleep, until } from '../src/base/time.js'
import { APART, CACHE, eventually, onStage, report, type Stage } from './support.js'

const RUNS = Number(process.env.RUNS ?? 20)
const AT_ONCE = 4

interface Line {
  app?: string
  event?: string
  id?: string
  ms?: number
  time?: number
}

interface Host {
  stage: Stage
  queue: Queue
  lines(wanted: Line): Line[]
  open(gate: string): void
}

/** It gets 15 small jobs a second. */
async function onHost<Result>(
  node: string,
  env: Record<string, string>,
  act: (host: Host) => Promise<Result>,
): Promise<Result> {
  const gates = mkdtempSync(join(tmpdir(), 'heroku-jobs-bench-'))
  const plan = { processes: { worker: `${APART} ${node} test/fixtures/hostile.cjs` }, quotaMb: Number(env.QUOTA_MB) }
  return onStage(plan, async (stage) => {
    const { heroku, redis } = stage
    const lines = (wanted: Line): Line[] =>
      heroku.logs.lines
        .flatMap(({ message }) => parseObject<Line>(message) ?? [])
        .filter(({ app, event }) => app === wanted.app && event === wanted.event)
    const queue = new Queue('work', { connection: redis })
    Object.assign(heroku.config, { GATES: gates, ...env })
    await heroku.scale('worker', 1)
    await eventually(() => lines({ app: 'ready' }).length > 0)
    const adding = every(66, () => queue.add('small', {}).catch(ignore))
    try {
      return await act({ stage, queue, lines, open: (gate) => writeFileSync(join(gates, gate), '') })
    } finally {
      cancel(adding)
      await queue.close()
      rmSync(gates, { recursive: true })
    }
  })
}

/** Every other guarded run waits until automatic leak detection has begun. */
function finishesInFullHeap(node: string, GUARDED: string, run: number): Promise<boolean> {
  const env = { HOST: 'full heap', MAX_RSS: '85%', QUOTA_MB: '512', GUARDED }
  return onHost(`${node} --max-old-space-size=256`, env, async ({ stage, queue, lines, open }) => {
    if (GUARDED && run % 2) await until(() => lines({ event: 'leak-watch' }).length > 0, { timeoutMs: 30_000 })
    open('watching')
    const job = await queue.add('hard', {})
    const hasEnded = (): boolean => !stage.heroku.boots[0]?.isAlive
    await eventually(async () => hasEnded() || (await job.isCompleted()), 100)
    return (await job.isCompleted()) && lines({ app: 'started' }).filter(({ id }) => id === job.id).length === 1
  })
}

export async function fullHeap(): Promise<void> {
  const others = [22, 24].map((major) => [`Node ${major}`, join(CACHE, `node-${major}/bin/node`)])
  for (const [name, node = ''] of [[`Node ${process.versions.node}`, process.execPath], ...others]) {
    if (!existsSync(node)) {
      report(name ?? '', 'not installed: run .ci/run once')
      continue
    }
    for (const GUARDED of ['1', '']) {
      let finished = 0
      for (let first = 0; first < RUNS; first += AT_ONCE) {
        const runs = Array.from({ length: Math.min(AT_ONCE, RUNS - first) }, (_, run) =>
          finishesInFullHeap(node, GUARDED, run),
        )
        finished += (await Promise.all(runs)).filter(Boolean).length
      }
      const target: [string, boolean] | undefined = GUARDED ? ['all', finished === RUNS] : undefined
      report(
        `A job of 236 MB in a heap of 256 finishes: ${name}, ${GUARDED ? 'guarded' : 'bare'}`,
        `${finished} of ${RUNS}`,
        target,
      )
    }
  }
}

/** For 30 s from the start of automatic leak detection, and over the same time with no guard. */
export async function pauses(): Promise<void> {
  for (const [heapMb, SERVER] of [
    [1400, ''],
    [400, ''],
    [100, '1'],
    [0, '1'],
  ] as const) {
    const env = {
      HOST: 'large heap',
      HEAP_MB: String(heapMb),
      SERVER,
      LOCK_MS: '5000',
      QUOTA_MB: '4096',
      REPORT_PAUSES: '1',
    }
    const run = (GUARDED: string) =>
      onHost(process.execPath, { ...env, GUARDED }, async ({ lines, open }) => {
        await (GUARDED ? eventually(() => lines({ event: 'leak-watch' }).length > 0, 100) : sleep(8000))
        open('watching')
        const since = Date.now()
        await sleep(30_000)
        const ids = lines({ app: 'started' }).map(({ id }) => id)
        const longestMs = Math.max(...lines({ app: 'paused' }).map(({ time = 0, ms = 0 }) => (time > since ? ms : 0)))
        return { longestMs, twice: ids.length - new Set(ids).size, forced: lines({ app: 'forced' }).length }
      })
    const [{ longestMs, twice, forced }, bare] = [await run('1'), await run('')]
    const mostMs = SERVER ? 50 : 500
    report(
      `Longest pause: a ${SERVER ? 'server' : 'worker'} with ${heapMb || 'few'} MB of objects`,
      `${longestMs.toFixed(0)} ms (bare ${bare.longestMs.toFixed(0)}); ${forced} forced collections; ${twice} jobs ran twice`,
      [`${mostMs} ms`, longestMs <= mostMs && twice === 0],
    )
  }
}
