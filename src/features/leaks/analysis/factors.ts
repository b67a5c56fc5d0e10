// What may explain the change in a window: the time, and how many jobs of each name ended or were running. Pure.
import { familiesOf, keyOf, nameOf } from '../../../base/job-names.js'
import type { Window } from '../windows.js'

export type Reader = (window: Window) => number

export interface Factor {
  role: 'time' | 'all jobs' | 'finished' | 'running' | 'floating'
  key: string
  of: Reader
}

export const TIME: Factor = { role: 'time', key: '', of: (window) => window.ms }
export const LEAST_JOBS = 10
const MOST_NAMES = 300

export function sum(values: Iterable<number>): number {
  let total = 0
  for (const value of values) total += value
  return total
}

/** A name is a candidate by itself, and with its family: the evidence decides between `job-7` and `job-*`. */
export function factorsOf(windows: Window[]): Factor[] {
  const totals = new Map<string, number>()
  for (const { finished, running } of windows) {
    for (const [key, n] of finished) totals.set(key, (totals.get(key) ?? 0) + n)
    for (const key of running.keys()) totals.set(key, totals.get(key) ?? 0)
  }
  const jobsOf = (stored: Iterable<string>): number => sum([...stored].map((key) => totals.get(key) ?? 0))
  const named = withQueues([...totals.keys()])
  const families = familiesOf([...new Set(named.values())])
  const [names, patterns] = [new Map<string, Set<string>>(), new Map<string, Set<string>>()]
  for (const [stored, key] of named) {
    const family = families.get(key)
    if (family) patterns.set(family, (patterns.get(family) ?? new Set()).add(stored))
    // An id that hardly comes again is no name.
    if (!family || (family !== key && jobsOf([stored]) >= LEAST_JOBS))
      names.set(key, (names.get(key) ?? new Set()).add(stored))
  }
  const fixed = new Set([...names.values()].flatMap((stored) => [...stored]))
  for (const [pattern, stored] of patterns) {
    const isFixed = jobsOf([...stored].filter((key) => fixed.has(key))) > jobsOf(stored) / 2
    // Of fixed names, a pattern for just one or for all says nothing more.
    if (isFixed && (stored.size === 1 || stored.size === totals.size)) patterns.delete(pattern)
  }
  const candidates = [...names, ...patterns]
    .map(([key, stored]) => ({ key, stored, jobs: jobsOf(stored) }))
    .sort((a, b) => b.jobs - a.jobs)
    .slice(0, MOST_NAMES)
  const factors = candidates.flatMap(({ key, stored }) =>
    (['finished', 'running'] as const).map((role): Factor => ({ role, key, of: counter(role, stored) })),
  )
  // Something that every job passes through may be what leaks.
  const allJobs: Factor = { role: 'all jobs', key: '', of: (window) => sum(window.finished.values()) }
  return candidates[0]?.stored.size === totals.size ? factors : [...factors, allJobs]
}

function counter(role: 'finished' | 'running', keys: Set<string>): Reader {
  const [only = ''] = keys
  if (keys.size === 1) return (window) => window[role].get(only) ?? 0
  return (window) => {
    let total = 0
    for (const [key, n] of window[role]) if (keys.has(key)) total += n
    return total
  }
}

/** The first release stored no queue. Its jobs count for the one queue that has their name. */
function withQueues(keys: string[]): Map<string, string> {
  const queues = new Map<string, Set<string>>()
  for (const { name, queue } of keys.map(nameOf))
    if (queue) queues.set(name, (queues.get(name) ?? new Set()).add(queue))
  return new Map(
    keys.map((key) => {
      const { name, queue } = nameOf(key)
      const [only, second] = queue ? [] : (queues.get(name) ?? [])
      return [key, only && !second ? keyOf(name, only) : key]
    }),
  )
}
