import { namesOfProcess } from '../../../base/dyno-name.js'
import { keyOf } from '../../../base/job-names.js'
import { clip } from '../../../base/text.js'
import { sleep, steadyNow } from '../../../base/time.js'
import { ask } from '../../../core/fleet/questions.js'
import { type ListedProcess, listProcesses } from '../../../core/fleet/registry.js'
import { anyOf, type Fleet, findDynos, groupBy, isOfApp } from '../../../operator/fleet.js'
import { sum } from '../analysis/factors.js'
import { type Findings, type Holder, holderInWords, smallestLeakPerHour } from '../analysis/findings.js'
import { VERDICTS } from '../analysis/suspects.js'
import { readChunks, readSummaries, readTimeline } from '../redis.js'
import type { Timeline } from '../timeline.js'
import type { Chunk } from '../windows.js'
import { findingsOfType, freshHistories, type Histories, LIVES_A_TYPE, type TypeFindings } from './histories.js'

const ANSWER_MS = 2000
export const LINES_MS = 13_000
export const NO_RELEASE =
  'No process has reported a release. Set HEROKU_RELEASE_VERSION, or on Heroku turn on runtime-dyno-metadata.'

export const byNumber = new Intl.Collator('en', { numeric: true }).compare

export interface LeakReport extends Findings {
  holders: Holder[]
  /** True if a watch has looked for holders. */
  hasWalked: boolean
  isWarmingUp: boolean
  /** For a verdict of `clean`: a slower leak may not have shown. */
  smallestLeakBytesPerHour?: number
  release?: string
  processes: number
}

export interface LeakQuery {
  /** Gives the processes time to find their lines and holders. */
  afterWatch?: boolean
  /** By default, the newest. */
  release?: string
}

export async function leakReport(fleet: Fleet, patterns: string[], query: LeakQuery = {}): Promise<LeakReport> {
  const histories = await freshHistories(fleet, patterns, query.afterWatch ? LINES_MS : undefined)
  if (query.release === undefined) return leakReportOf(fleet, histories)
  const releases = await releasesOf(fleet, histories, patterns)
  const release = [query.release, `v${query.release}`].find((name) => releases.has(name))
  if (release)
    return reportFrom(await findingsOfRelease(fleet, histories, release, releases.get(release)), release, histories)
  const known =
    releases.size > 0 ? `There are: ${clip([...releases.keys()].sort(byNumber).join(', '), 1500)}.` : NO_RELEASE
  throw new Error(`Nothing is known of the release "${query.release}". ${known}`)
}

export async function leakReportOf(fleet: Fleet, histories: Histories): Promise<LeakReport> {
  const { release } = histories.live.toSorted((a, b) => b.startedAt - a.startedAt)[0] ?? histories.all[0] ?? {}
  return reportFrom(await findingsOfRelease(fleet, histories, release), release, histories)
}

/** The process types of each release that has a history or a summary. */
export async function releasesOf(
  { store }: Fleet,
  { all }: Histories,
  patterns: string[],
): Promise<Map<string, string[]>> {
  const isWanted = ({ type }: { type: string }): boolean =>
    patterns.length === 0 || all.some((one) => one.type === type)
  const known = [...all, ...(await readSummaries(store)).filter(isWanted)]
  const releases = new Map<string, string[]>()
  for (const { release, type } of known) if (release) releases.set(release, [...(releases.get(release) ?? []), type])
  return releases
}

/** Each process type runs its own timers and caches, so each gets its own model. */
export function findingsOfRelease(
  { store }: Fleet,
  { all, live }: Histories,
  release: string | undefined,
  moreTypes: string[] = [],
): Promise<TypeFindings[]> {
  const byType = groupBy(
    all.filter((owner) => owner.release === release),
    (owner) => owner.type,
  )
  const types = [...new Set([...byType.keys(), ...moreTypes])]
  return Promise.all(
    types.map((type) => findingsOfType(store, { type, release, owners: byType.get(type) ?? [], live })),
  )
}

function reportFrom(ofTypes: TypeFindings[], release: string | undefined, { all }: Histories): LeakReport {
  const findings = ofTypes.map((one) => one.findings)
  const verdict = VERDICTS.find((one) => findings.some((found) => found.verdict === one)) ?? 'too little evidence'
  const total = (field: 'windows' | 'jobs' | 'ms' | 'watchedMs'): number => sum(findings.map((found) => found[field]))
  const suspects = findings.flatMap((found) => found.suspects).sort((a, b) => b.bytes - a.bytes)
  const growth = findings.flatMap((found) => found.growth).sort((a, b) => b.bytesPerHour - a.bytesPerHour)
  // The holder of the worst suspect is the likeliest.
  const placeOf = (holder: Holder): number => {
    const index = suspects.findIndex(({ heldBy }) => heldBy === holderInWords(holder))
    return index < 0 ? suspects.length : index
  }
  const holders = findings.flatMap((found) => found.holders ?? []).sort((a, b) => placeOf(a) - placeOf(b))
  return {
    verdict,
    suspects: firstOfEach(suspects, ({ name, queue }) => keyOf(name, queue)),
    growth: firstOfEach(growth, ({ area, sandboxArea, countPerHour }) => `${area} ${sandboxArea} ${!countPerHour}`),
    holders: firstOfEach(holders, ({ path, file }) => `${path} ${file}`),
    hasWalked: findings.some((found) => found.holders),
    windows: total('windows'),
    jobs: total('jobs'),
    ms: total('ms'),
    watchedMs: total('watchedMs'),
    growthBytesPerHour: Math.round(Math.max(0, ...findings.map((found) => found.growthBytesPerHour))),
    release,
    processes: all.filter((owner) => owner.release === release).length,
    isWarmingUp: ofTypes.some((one) => one.isWarmingUp),
    smallestLeakBytesPerHour: verdict === 'clean' ? smallestLeakPerHour(total('ms')) : undefined,
  }
}

function firstOfEach<Item>(items: Item[], keyFor: (item: Item) => string): Item[] {
  return [...groupBy(items, keyFor).values()].flatMap((alike) => alike.slice(0, 1))
}

/** Has the workers look harder for a while, replacements included. They stop by themselves. */
export async function watchForLeaks(
  fleet: Fleet,
  patterns: string[],
  durationMs: number,
  signal?: AbortSignal,
): Promise<void> {
  const endsAt = steadyNow() + durationMs
  const asked = new Set<string>()
  const askNew = async (processes: ListedProcess[], forMs: number): Promise<void> => {
    const fresh = processes.filter(({ id }) => !asked.has(id))
    for (const id of (
      await ask(fleet.store, fresh, { topic: 'watch', durationMs: forMs }, { timeoutMs: ANSWER_MS })
    ).keys())
      asked.add(id)
  }
  const matches = anyOf(patterns)
  const running = async (): Promise<ListedProcess[]> =>
    (await listProcesses(fleet.store)).filter(
      (one) => one.health === 'ok' && isOfApp(fleet, one) && matches(namesOfProcess(one)),
    )
  await askNew(
    (await findDynos(fleet, patterns)).flatMap((dyno) => dyno.processes),
    durationMs,
  )
  if (asked.size === 0) throw new Error('No guarded process is running, so there is nothing to watch.')
  try {
    while (steadyNow() < endsAt) {
      await sleep(Math.min(2000, endsAt - steadyNow()), signal)
      await askNew(await running(), endsAt - steadyNow())
    }
  } catch (error) {
    if (!signal?.aborted) throw error
    asked.clear()
    await askNew(await running(), 0)
  }
}

/** Every job name that the history has seen. Frequent ones tend to come first, since each chunk lists its own so. */
export async function seenJobNames(fleet: Fleet): Promise<string[]> {
  const { all } = await freshHistories(fleet, [])
  const chunks = await Promise.all(all.slice(0, LIVES_A_TYPE).map(({ id }) => readChunks<Chunk>(fleet.store, id)))
  const timelines = await Promise.all(
    all.slice(0, LIVES_A_TYPE).map(({ id }) => readTimeline<Timeline>(fleet.store, id)),
  )
  const names = [
    ...chunks.flat().flatMap((chunk) => chunk.names.slice(1)),
    ...timelines.flatMap((timeline) => timeline?.jobNames ?? []),
  ]
  // A pattern stands for many names, and routes none.
  return [...new Set(names)].filter((name) => !name.includes('*'))
}
