export const KB = 1024
export const MB = 1024 * KB
export const GB = 1024 * MB

export function formatBytes(bytes: number): string {
  const size = Math.abs(bytes)
  if (size >= 10 * GB) return `${Math.round(bytes / GB)} GB`
  if (size >= 10 * MB) return `${Math.round(bytes / MB)} MB`
  if (size >= MB) return `${Number((bytes / MB).toFixed(1))} MB`
  if (size >= KB) return `${Math.round(bytes / KB)} KB`
  return `${Math.round(bytes)} B`
}

export function formatDuration(ms: number): string {
  if (ms < 1000) return `${Math.max(0, Math.round(ms))} ms`
  if (ms <= 300_000) return `${Math.round(ms / 1000)} s`
  if (ms < 2 * 3_600_000) return `${Math.round(ms / 60_000)} min`
  if (ms < 48 * 3_600_000) return `${Math.round(ms / 3_600_000)} h`
  return `${Math.round(ms / 86_400_000)} days`
}

/** For a limit, as a user would type it: `1h30m`. */
export function formatExactly(ms: number): string {
  const parts = { h: ms / 3_600_000, m: (ms / 60_000) % 60, s: (ms / 1000) % 60, ms: ms % 1000 }
  return (
    Object.entries(parts)
      .map(([unit, n]) => (n >= 1 ? `${Math.floor(n)}${unit}` : ''))
      .join('') || '0s'
  )
}

export function count(n: number, one: string, many = `${one}s`): string {
  return `${n.toLocaleString('en-US')} ${n === 1 ? one : many}`
}

export function clip(text: string, length: number): string {
  return text.length > length ? `${text.slice(0, length - 1).replace(/[\ud800-\udbff]$/, '')}…` : text
}

/** Shows control and direction characters as escapes, so that users' text cannot drive a terminal. */
export function plain(text: string): string {
  return text.replace(/[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu, (character) =>
    character === '\n' ? '\\n' : `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  )
}

/** What was thrown, as text. That can be anything, even a value that throws when it is read. */
export function textOf(thrown: unknown): string {
  try {
    if (!(thrown instanceof Error)) return String(thrown)
    return String(thrown.message || (thrown as { code?: unknown }).code || thrown.name)
  } catch {
    return 'a value that has no text'
  }
}

/** All that a log may say of a job's error, whose message may quote anything. */
export function classOf(thrown: unknown): string {
  const names = orNothing(() => [(thrown as Error).name, (thrown as Error).constructor.name]) ?? []
  const isClass = (name: unknown): boolean => typeof name === 'string' && /^[A-Z]\w{0,60}(Error|Exception)$/.test(name)
  return names.find(isClass) ?? (orNothing(() => thrown instanceof Error) ? 'Error' : typeof thrown)
}

/** Longest first, since one may hold another. Each has what stands in its place. */
let secrets: [string, string][] = []
/** A shorter one is also part of ordinary words. */
const SHORTEST_SECRET = 6

/** From now on `messageOf` masks this value. */
export function keepSecret(value: string, mask = '***'): void {
  if ((value.length >= SHORTEST_SECRET || mask !== '***') && !secrets.some(([known]) => known === value))
    secrets = [...secrets, [value, mask] as [string, string]].sort(([a], [b]) => b.length - a.length)
}

export function keepPasswordOf({ password }: URL): void {
  if (!password) return
  keepSecret(`:${password}@`, ':***@')
  for (const form of [password, orNothing(() => decodeURIComponent(password)) ?? '']) keepSecret(form)
}

/** The message of an error that is not a job's, without the secrets that we hold. */
export function messageOf(error: unknown): string {
  return secrets.reduce((text, [secret, mask]) => text.replaceAll(secret, mask), textOf(error))
}

/** The command that prints one BullMQ job whole. */
export function commandFor(set: string, { queue, id }: { queue: string; id: string }): string {
  return ['heroku', `jobs:${set}`, '--queue', queue, ...(id.startsWith('-') ? ['--'] : []), id].map(forShell).join(' ')
}

function forShell(word: string): string {
  return /^[\w.:@/-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`
}

/** For data that another release, or another program, may have written. */
export function parseObject<T>(text: unknown): T | undefined {
  try {
    const value: unknown = JSON.parse(text as string)
    return value && typeof value === 'object' ? (value as T) : undefined
  } catch {
    return undefined
  }
}

/** For a read that may throw, and that we can do without. Even reading what a job has thrown may. */
export function orNothing<Result>(read: () => Result): Result | undefined {
  try {
    return read()
  } catch {
    return undefined
  }
}

/** The user asked for something that cannot be meant. Commands exit 2 for it. */
export class UsageError extends Error {}
