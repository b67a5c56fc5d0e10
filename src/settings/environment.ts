// Variables that are not settings: what the machine, the Heroku CLI and our own manager tell a process.
import { randomBytes } from 'node:crypto'
import { hostname, tmpdir } from 'node:os'
import { join } from 'node:path'
import { keepPasswordOf, parseObject } from '../base/text.js'
import type { Variables } from './read.js'

export function variables(): Variables {
  return process.env
}

export function instanceName(env: Variables = process.env): string {
  // Some apps keep the address that they listen on in it.
  return env.HOSTNAME && !/^(0\.0\.0\.0|127\.0\.0\.1|::1?)$/.test(env.HOSTNAME) ? env.HOSTNAME : hostname()
}

/** For a platform that gives an instance no id. The processes that this one starts inherit it. */
export function madeUpInstanceId(env: Variables): string {
  env.JOBS_INSTANCE ||= randomBytes(4).toString('hex')
  return env.JOBS_INSTANCE
}

/** The name of a variable with this value. */
export function variableHolding(value: string): string | undefined {
  return Object.keys(process.env).find((name) => process.env[name] === value)
}

/** As the Heroku CLI chooses one. */
export function proxyFor(target: URL, env: Variables = process.env): URL | undefined {
  const read = (name: string): string => (env[name] || env[name.toLowerCase()] || '').trim()
  const name = target.protocol === 'https:' && read('HTTPS_PROXY') ? 'HTTPS_PROXY' : 'HTTP_PROXY'
  const isExempt = (entry: string): boolean =>
    entry === '*' || [target.hostname, target.host].some((host) => host.endsWith(entry.replace(/^\*?\./, '')))
  if (
    !read(name) ||
    read('NO_PROXY')
      .toLowerCase()
      .match(/[^\s,]+/g)
      ?.some(isExempt)
  )
    return undefined
  const text = read(name).includes('://') ? read(name) : `http://${read(name)}`
  // The value may hold a password, so it is not shown.
  if (!/^https?:/i.test(text) || !URL.canParse(text))
    throw new Error(`${name} is not a URL that starts with http:// or https://`)
  const proxy = new URL(text)
  keepPasswordOf(proxy)
  if (proxy.protocol === 'http:' && !/:\d+\/?$/.test(text)) proxy.port = '8080'
  return proxy
}

export function nodeFlags(): string[] {
  return [...(process.env.NODE_OPTIONS ?? '').replaceAll('"', '').split(/\s+/), ...process.execArgv]
}

/** The test itself runs in this process, under Vitest, Jest or Node's own runner. */
export function isTestRun(): boolean {
  const isNodes = process.env.NODE_TEST_CONTEXT !== undefined && loadedModules().includes('NativeModule test')
  return isNodes || '__vitest_worker__' in globalThis || Symbol.for('$$jest-matchers-object') in globalThis
}

function loadedModules(): string[] {
  return (process as { moduleLoadList?: string[] }).moduleLoadList ?? []
}

export function variablesForChild(briefing: { index: number }): Variables {
  return {
    JOBS_MANAGER: JSON.stringify(briefing),
    JOBS_PROCESS_INDEX: String(briefing.index),
    // Node 22.1 and later then compile each module once for all children. Earlier versions ignore it.
    NODE_COMPILE_CACHE: process.env.NODE_COMPILE_CACHE ?? join(tmpdir(), 'node-compile-cache'),
  }
}

/** Set in a direct child of `heroku-jobs run`. The variable is then removed, since our own children have no manager. */
export function briefingFromManager<Briefing>(): Briefing | undefined {
  briefing ??= process.send ? parseObject(process.env.JOBS_MANAGER) : undefined
  delete process.env.JOBS_MANAGER
  return briefing as Briefing | undefined
}

let briefing: object | undefined

/** Children inherit it, so it still tells where a process came from when its parent has ended. */
export function signLineage(signature: string): void {
  const lineage = process.env.JOBS_LINEAGE?.split('/') ?? []
  if (!lineage.includes(signature)) process.env.JOBS_LINEAGE = [...lineage, signature].join('/')
}

/** The signatures in another process's environment, oldest first. */
export function lineageIn(environment: string): string[] {
  return /(?:^|\0)JOBS_LINEAGE=([^\0]*)/.exec(environment)?.[1]?.split('/') ?? []
}
