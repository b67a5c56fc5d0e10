import { sleep } from '../../base/time.js'
import { readChunks, readTimeline } from '../../fleet/history.js'
import { ask } from '../../fleet/questions.js'
import { type ListedProcess, listProcesses } from '../../fleet/registry.js'
import { type Findings, findSuspects } from '../../leaks/suspects.js'
import { type Chunk, fromChunk } from '../../leaks/windows.js'
import type { Timeline } from '../../memory/timeline.js'
import { type Fleet, groupBy } from '../fleet.js'
import { anyOf, findDynos } from '../patterns.js'
import { freshHistories, type Histories } from './histories.js'

const ANSWER_MS = 2000
const LIVES_A_TYPE = 40

export interface LeakReport extends Findings {
  release?: string
  processes: number
}

export async function leakReport(fleet: Fleet, patterns: string[]): Promise<LeakReport> {
  return leakReportOf(fleet, await freshHistories(fleet, patterns))
}

export async function leakReportOf(fleet: Fleet, { all, live }: Histories): Promise<LeakReport> {
  const { release } = live.toSorted((a, b) => b.startedAt - a.startedAt)[0] ?? all[0] ?? {}
  const ofRelease = all.filter((owner) => owner.release === release)
  // Each process type runs its own timers and caches, so each gets its own model.
  const findings = await Promise.all(
    [...groupBy(ofRelease, (owner) => owner.type).values()].map(async (ofType) => {
      const chunks = await Promise.all(
        ofType.slice(0, LIVES_A_TYPE).map(({ id }) => readChunks<Chunk>(fleet.store, id)),
      )
      return findSuspects(chunks.map((life) => life.flatMap(fromChunk)))
    }),
  )
  const verdicts = ['suspects', 'unattributed', 'clean'] as const
  const suspects = findings.flatMap((found) => found.suspects).sort((a, b) => b.bytes - a.bytes)
  return {
    verdict: verdicts.find((verdict) => findings.some((found) => found.verdict === verdict)) ?? 'too little evidence',
    suspects: suspects.filter(({ name }, index) => suspects.findIndex((other) => other.name === name) === index),
    windows: findings.reduce((sum, found) => sum + found.windows, 0),
    jobs: findings.reduce((sum, found) => sum + found.jobs, 0),
    growthBytesPerHour: Math.round(Math.max(0, ...findings.map((found) => found.growthBytesPerHour))),
    release,
    processes: ofRelease.length,
  }
}

/** Has the workers look harder for a while, replacements included. They stop by themselves. */
export async function watchForLeaks(
  fleet: Fleet,
  patterns: string[],
  durationMs: number,
  signal?: AbortSignal,
): Promise<void> {
  const endsAt = Date.now() + durationMs
  const asked = new Set<string>()
  const askNew = async (processes: ListedProcess[], forMs: number): Promise<void> => {
    const ids = processes.map(({ id }) => id).filter((id) => !asked.has(id))
    for (const id of (
      await ask(fleet.store, ids, { topic: 'watch', durationMs: forMs }, { timeoutMs: ANSWER_MS })
    ).keys())
      asked.add(id)
  }
  const matches = anyOf(patterns)
  const running = async (): Promise<ListedProcess[]> =>
    (await listProcesses(fleet.store)).filter(
      ({ dyno, type, health }) => health === 'ok' && matches({ name: dyno, type }),
    )
  await askNew(
    (await findDynos(fleet, patterns)).flatMap((dyno) => dyno.processes),
    durationMs,
  )
  if (asked.size === 0) throw new Error('No guarded process is running, so there is nothing to watch.')
  try {
    while (Date.now() < endsAt) {
      await sleep(Math.min(2000, endsAt - Date.now()), signal)
      await askNew(await running(), endsAt - Date.now())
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
  return [...new Set(names)]
}
