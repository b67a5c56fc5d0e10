// Leaks in real npm packages, each with its fixed twin: does the output lead to the fix?
import { execFile, execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { cpSync, readFileSync, rmSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { RedisServer } from '../simulator/redis.js'
import { MB } from '../src/base/text.js'
import { sleep, until } from '../src/base/time.js'
import { type FleetEvent, readEvents } from '../src/core/fleet/events.js'
import type { Place } from '../src/features/leaks/analysis/findings.js'
import { leakReport, watchForLeaks } from '../src/features/leaks/commands/leaks.js'
import { forEachSeed, has, SEEDS, withTraffic } from './shapes.js'
import { CACHE, messageFrom, onStage, report, type Stage, spread } from './support.js'
import { type Traffic, trafficFor } from './traffic.js'

const FOLDER = join(CACHE, 'corpus')
const SEED = Number(process.env.FIRST_SEED ?? 201)
const RUNS = Number(process.env.RUNS ?? 20)
const WATCH_MS = 40_000

/** What holds each leak, and the function that needs the fix. */
const LEAKS: Record<string, { heldBy?: RegExp; fix: string }> = {
  'axios-title.cjs': { heldBy: /^titles \(Map\), leaks\/axios-title/, fix: 'scrape' },
  'ajv-schema.cjs': { heldBy: /^ajv\._cache \(Map\)/, fix: 'validate' },
  'axios-retry.cjs': { heldBy: /^client\.interceptors\.re(quest|sponse)\.handlers/, fix: 'callApi' },
  'bullmq-queue.cjs': { heldBy: /^open sockets/, fix: 'enqueue' },
  'jsdom-window.cjs': { heldBy: /^set(Timeout|Interval) \(timers\)(, node_modules.jsdom|$)/, fix: 'render' },
  'lodash-memoize.cjs': { heldBy: /^pricesFor\.cache/, fix: 'quote' },
  'prom-client-label.cjs': { heldBy: /^durations\.hashMap/, fix: 'measure' },
  'winston-logger.cjs': { heldBy: /^transport\._events/, fix: 'audit' },
  'rxjs-subject.cjs': { heldBy: /^cancellations\.observers/, fix: 'importRows' },
  'node-cache-ttl.cjs': { heldBy: /^profiles\.data/, fix: 'lookUp' },
  'lru-cache-ttl.cjs': { heldBy: /^tokens\.#byUser/, fix: 'issue' },
  'handlebars-partial.cjs': { heldBy: /^Handlebars\.partials/, fix: 'renderMail' },
  'marked-use.cjs': { heldBy: /^marked\.defaults\.extensions\.inline/, fix: 'toHtml' },
  'memoize-esm.mjs': { heldBy: /^thumbnailOf > cache \(Map\)/, fix: 'run' },
  'p-event-race.cjs': { fix: 'report' },
}

const chosen = (): string[] => Object.keys(LEAKS).filter((name) => new RegExp(process.env.LEAKS ?? '').test(name))
const isRightHolder = (name: string, { heldBy }: Place): boolean => LEAKS[name]?.heldBy?.test(heldBy ?? '') ?? false

/** The line is the one on which that function begins, or one inside it. */
function isRightLine(name: string, { line = '' }: Place): boolean {
  const lines = readFileSync(join(FOLDER, 'leaks', name), 'utf8').split('\n')
  const first = lines.findIndex((text) => text.includes(` ${LEAKS[name]?.fix}(`) && text.endsWith('{')) + 1
  const last = lines.findIndex((text, index) => index >= first && /^ {0,2}}$/.test(text)) + 1
  const [file, number] = line.split(':')
  return file === `leaks/${name}` && Number(number) >= first && Number(number) <= last
}

/** The packages are installed outside the project, beside a copy of the corpus. */
async function withCorpus(act: (env: Record<string, string>) => Promise<void>): Promise<void> {
  const link = join(FOLDER, 'node_modules/heroku-jobs')
  cpSync(join(__dirname, 'corpus'), FOLDER, { recursive: true })
  rmSync(link, { force: true })
  execFileSync('npm', ['install', '--no-audit', '--no-fund', '--ignore-scripts'], { cwd: FOLDER, stdio: 'ignore' })
  symlinkSync(join(__dirname, '..'), link)
  const site = spawn(process.execPath, [join(FOLDER, 'site.cjs')])
  try {
    await act({ SITE: String((await once(site.stdout, 'data'))[0]).trim() })
  } finally {
    site.kill()
  }
}

function withWorker<Result>(
  env: Record<string, string>,
  traffic: Traffic,
  act: (stage: Stage) => Promise<Result>,
): Promise<Result> {
  return withTraffic({ app: 'bullmq', env, command: `sh -c 'cd ${FOLDER} && exec node worker.cjs'` }, traffic, act)
}

async function inGroups<Item, Result>(
  items: Item[],
  size: number,
  act: (item: Item) => Promise<Result>,
): Promise<Result[]> {
  const results: Result[] = []
  for (let index = 0; index < items.length; index += size)
    results.push(...(await Promise.all(items.slice(index, index + size).map(act))))
  return results
}

export function corpus(): Promise<void> {
  return withCorpus(async (env) => {
    const watched = (name: string, leaks: boolean) => {
      const traffic = trafficFor({ app: 'bullmq', act: 'leak' }, SEED + Object.keys(LEAKS).indexOf(name), leaks)
      return withWorker({ ...env, LEAK: name }, traffic, async ({ fleet }) => {
        await sleep(3000)
        await watchForLeaks(fleet, [], WATCH_MS)
        return { ...(await leakReport(fleet, [], { afterWatch: true })), leaker: traffic.leaker }
      })
    }
    const all = await inGroups(chosen(), 2, async (name) => {
      const [{ suspects, holders, leaker }, twin] = await Promise.all([watched(name, true), watched(name, false)])
      const top = suspects.find((one) => has(one, leaker)) ?? {}
      const { heldBy = 'no holder', line = 'no line' }: Place = top
      report(name, `${heldBy}; ${line}; twin: ${twin.verdict}${twin.holders.map(({ path }) => `, ${path}`).join('')}`)
      return {
        hasHolder: isRightHolder(name, top),
        hasLine: isRightLine(name, top),
        isWrong: suspects.some((one) => !has(one, leaker)) || (holders.length > 0 && !isRightHolder(name, top)),
        isTwinNamed: twin.suspects.length + twin.holders.length > 0,
        isTwinClean: twin.verdict === 'clean',
      }
    })
    const howMany = (holds: (one: (typeof all)[number]) => boolean): number => all.filter(holds).length
    const led = howMany(({ hasHolder, hasLine }) => hasHolder || hasLine)
    const [wrong, twins] = [howMany(({ isWrong }) => isWrong), howMany(({ isTwinNamed }) => isTwinNamed)]
    const parts = `the holder in ${howMany(({ hasHolder }) => hasHolder)}, the function in ${howMany(({ hasLine }) => hasLine)}`
    report('Names the holder, or the function to fix', `${led} of ${all.length}: ${parts}`, [
      '10 of 12',
      led >= (all.length * 10) / 12,
    ])
    report('A wrong job or holder', String(wrong), ['0', wrong === 0])
    report('Fixed twins reported as leaking', `${twins}; clean in ${howMany(({ isTwinClean }) => isTwinClean)}`, [
      '0',
      twins === 0,
    ])
  })
}

/** With no command, and a heap that is slow to collect. */
export function corpusFirstRestart(): Promise<void> {
  const name = 'jsdom-window.cjs'
  return withCorpus(async (env) => {
    const all = await forEachSeed((seed) => {
      const shape = { app: 'bullmq', act: 'leak' }
      // Six jobs a second leak.
      const traffic = trafficFor(shape, seed, true, 6 / trafficFor(shape, seed, true).share)
      return withWorker({ ...env, LEAK: name, MAX_RSS: '350MB' }, traffic, async ({ fleet }) => {
        const startedAt = Date.now()
        let restart: FleetEvent | undefined
        const hasRestarted = async (): Promise<boolean> => {
          restart = (await readEvents(fleet.store)).findLast(({ kind }) => kind === 'restart')
          return restart !== undefined
        }
        await until(hasRestarted, { timeoutMs: 300_000, everyMs: 1000 })
        const isRight = has(restart, { suspect: traffic.leaker.name }) && isRightLine(name, restart as Place)
        if (!isRight) console.log(restart?.message)
        return {
          isRight,
          seconds: (Date.now() - startedAt) / 1000,
          hasHolder: isRightHolder(name, (restart ?? {}) as Place),
        }
      })
    }, 4)
    const [right, held] = [all.filter(({ isRight }) => isRight).length, all.filter(({ hasHolder }) => hasHolder).length]
    report(
      'jsdom: the first restart has the job and the line',
      `${right} of ${SEEDS}; the holder in ${held}; after ${spread(
        all.map(({ seconds }) => seconds),
        ' s',
        0,
      )}`,
      ['9 of 10', right >= 0.9 * SEEDS],
    )
  })
}

export function corpusExpect(): Promise<void> {
  return withCorpus(async (env) => {
    const server = await RedisServer.start()
    const run = async (
      LEAK: string,
      FIXED: string,
    ): Promise<Place & { ms: number; name?: string; message?: string }> => {
      const options = { cwd: FOLDER, env: { ...env, LEAK, FIXED, REDIS_URL: server.url } }
      return JSON.parse((await promisify(execFile)(process.execPath, ['expect.cjs'], options)).stdout)
    }
    for (const name of chosen()) {
      const pairs = await inGroups([...Array(RUNS)], 2, () => Promise.all([run(name, ''), run(name, 'yes')]))
      const failed = pairs.filter(([leak]) => leak.name === 'MemoryLeakError').length
      const held = pairs.filter(([leak]) => isRightHolder(name, leak)).length
      const passed = pairs.filter(([, twin]) => !twin.message).length
      const seconds = spread(
        pairs.flat().map(({ ms }) => ms / 1000),
        ' s',
      )
      report(name, `leak fails ${failed}, with the holder ${held}; twin passes ${passed}; ${seconds}`, [
        `fails ${RUNS - 1}, passes ${RUNS}`,
        failed >= RUNS - 1 && passed === RUNS,
      ])
      if (process.env.SHOW) for (const { message } of pairs.flat()) if (message) console.log(message)
    }
    await server.close()
  })
}

/** The longest walk, and 10 s of following its containers. */
export async function walkCost(): Promise<void> {
  for (const SHAPE of ['array', 'Map', 'tree', 'object'])
    await onStage({ processes: {} }, async ({ start }) => {
      // As in a busy worker, V8's young generation has its full size from the start.
      const child = start('walked.cjs', { SHAPE }, ['--expose-gc', '--min-semi-space-size=16'])
      const { longestMs, mostBytes, path } = await messageFrom<{ longestMs: number; mostBytes: number; path?: string }>(
        child,
      )
      report(
        `A walk beside 150 MB in one ${SHAPE}`,
        `longest pause ${longestMs.toFixed(0)} ms; RSS +${(mostBytes / MB).toFixed(0)} MB; holder: ${path}`,
        ['50 ms, 30 MB', longestMs <= 50 && mostBytes < 30 * MB],
      )
    })
}
