// What `jobs:doctor` asks Redis.
import { count, formatBytes, MB } from '../../base/text.js'
import { ignore } from '../../base/time.js'
import { budgetBytesOf, usedBytesOf } from '../../core/fleet/budget.js'
import { type ListedProcess, listProcesses } from '../../core/fleet/registry.js'
import type { ProcessType } from '../../platforms/heroku/app.js'
import { ALLOW_PUB_SUB, FEWER_CONNECTIONS, isRefusal } from '../../redis/connection.js'
import type { Store } from '../../redis/store.js'
import { readSettings, type Variables } from '../../settings/read.js'
import { adviceFor, type Fleet, groupBy } from '../fleet.js'
import { type Check, fault, ok, warning } from './check.js'

export async function redisChecks(fleet: Fleet): Promise<Check[]> {
  const { store } = fleet
  const facts = await serverFacts(store).catch((error) => {
    if (!isRefusal(error)) throw error
  })
  if (!facts) {
    const detail = "It refuses INFO. So its limits are not checked, and a killed process's jobs wait for their locks."
    return [warning('redis', detail, 'Allow it, as in ACL SETUSER NAME +info.'), ...(await pubSubChecks(fleet))]
  }
  const { version, policy, isReadOnly, hasRunId } = facts
  if (isReadOnly) {
    const fix = 'After a failover, wait for the address to move. Otherwise use the URL of the primary.'
    return [fault('redis', `Redis at ${store.host} is a read-only replica.`, fix)]
  }
  const protocol = store.connections > 1 ? ' It has no RESP3, so each guard takes a second connection.' : ''
  const checks = [ok('redis', `Redis ${version} answers at ${store.host}.${protocol}`)]
  if (policy && policy !== 'noeviction') {
    const detail = `When full it evicts keys (${policy}), and jobs among them.`
    checks.push(warning('redis', detail, adviceFor(fleet).noEviction))
  }
  if (!hasRunId) {
    const detail =
      "Its INFO has no run_id, as on Dragonfly. So a killed process's jobs do not return early, and wait for their locks."
    checks.push(warning('redis', detail, 'Nothing is lost. For a quicker return, use Redis or Valkey.'))
  }
  return [...checks, ...(await pubSubChecks(fleet)), await connectionsCheck(fleet, facts), await spaceCheck(fleet)]
}

/** The workers may have another Redis user than this command. */
async function pubSubChecks({ store }: Fleet): Promise<Check[]> {
  const channel = store.keys.channels.changes
  await store.listen(channel, ignore)
  store.unlisten(channel, ignore)
  const reasons = (await listProcesses(store)).map(({ whyUnsubscribed }) => whyUnsubscribed)
  const refusal = store.refusal ?? reasons.find(isRefusal)
  if (!refusal) return []
  const detail = `It refuses pub/sub (${refusal}). So commands are slower, and a killed process is noticed later.`
  return [warning('redis', detail, ALLOW_PUB_SUB)]
}

async function connectionsCheck(fleet: Fleet, { clients, mostClients }: ServerFacts): Promise<Check> {
  if (!mostClients)
    return ok(
      'redis',
      `${count(clients, 'connection is', 'connections are')} in use. It does not say its cap: compare with your plan's.`,
    )
  const inUse = `${clients} of ${mostClients} connections (maxclients) are in use.`
  const { processes, ofProcesses, others } = await connectionsNeeded(fleet, clients)
  const need = `${inUse} ${count(processes, 'guarded process needs', 'guarded processes need')} about ${ofProcesses}`
  const fix = `To stay under the cap, ${FEWER_CONNECTIONS}.`
  if (ofProcesses + others > mostClients) return fault('redis', `${need}.`, fix)
  if (2 * ofProcesses + others > mostClients)
    return warning('redis', `${need}, and twice that while a deploy runs old and new dynos side by side.`, fix)
  return clients > mostClients * 0.8 ? warning('redis', inUse, fix) : ok('redis', inUse)
}

async function spaceCheck({ store }: Fleet): Promise<Check> {
  const [bytes, budgetBytes] = await Promise.all([usedBytesOf(store), budgetBytesOf(store)])
  const ours = `Our keys take ${formatBytes(bytes)}`
  if (!budgetBytes) return ok('redis', `${ours}. It reports no maxmemory, so they are bounded by count and age alone.`)
  const share = `${ours} of their budget of ${formatBytes(budgetBytes)}, a tenth of maxmemory.`
  return bytes > budgetBytes
    ? warning('redis', share, 'Workers trim them within a minute. If it stays so, choose a larger plan.')
    : ok('redis', share)
}

// An estimate of the connections to Redis that the app needs once all of its guarded processes run.

/** What one worker of each library opens. */
const BY_LIBRARY: Record<string, number> = { bullmq: 2, bull: 3, 'bee-queue': 2 }

export interface Need {
  processes: number
  ofProcesses: number
  /** In use by anything else. */
  others: number
}

export async function connectionsNeeded(fleet: Fleet, inUse: number): Promise<Need> {
  const { store, heroku } = fleet
  const [listed, formation] = await Promise.all([listProcesses(store), heroku?.formation().catch(ignore)])
  const running = listed.filter(({ health, state }) => health !== 'disconnected' && state !== 'stopping')
  const connectionsOf = ({ guards }: ListedProcess): number =>
    guards.reduce((sum, name) => sum + (BY_LIBRARY[name.split(':')[0]?.toLowerCase() ?? ''] ?? 0), store.connections)
  // Workers may share a connection, or keep their queues in another Redis.
  const each = running.length
    ? Math.min(sumOf(running, connectionsOf), Math.max(running.length, inUse - 1)) / running.length
    : store.connections + 2

  const seen = groupBy(running, ({ type }) => type)
  const scaled = Array.isArray(formation) ? formation.filter(({ quantity }) => quantity > 0) : []
  const unseen = await Promise.all(scaled.filter(({ type }) => !seen.has(type)).map((one) => plannedFor(fleet, one)))
  const planned = sumOf([...seen], ([type, ofType]) => {
    const dynos = [...groupBy(ofType, ({ dyno }) => dyno).values()].map((all) =>
      Math.max(all.length, all[0]?.processes ?? 0),
    )
    const missing = (scaled.find((one) => one.type === type)?.quantity ?? 0) - dynos.length
    return sumOf(dynos, Number) + Math.max(0, missing) * Math.min(...dynos)
  })
  const processes = planned + sumOf(unseen, Number)
  return {
    processes,
    ofProcesses: Math.round(processes * each),
    others: Math.max(0, Math.round(inUse - 1 - running.length * each)),
  }
}

/** For a process type that has not reported in, which may be for want of connections. */
async function plannedFor(
  { heroku, variables }: Fleet,
  { command = '', quantity, size }: ProcessType,
): Promise<number> {
  if (!/heroku-jobs(\.js)? +run\b/.test(command)) return 0
  const given =
    /\s(?:-n|--processes)[= ]+(\d+)/.exec(command) ?? /\b(?:JOBS_PROCESSES|WEB_CONCURRENCY)=(\d+)/.exec(command)
  if (given) return quantity * Number(given[1])
  if (variables.JOBS_PROCESSES || variables.WEB_CONCURRENCY)
    return quantity * readSettings({}, variables).settings.processes
  const quotaBytes = (size && (await heroku?.quotaBytes(size).catch(ignore))) || 0
  return quantity * webConcurrency(quotaBytes / MB, variables)
}

/** As Heroku's Node buildpack works it out. */
export function webConcurrency(quotaMb: number, { MEMORY_AVAILABLE, WEB_MEMORY }: Variables): number {
  const availableMb = Number(MEMORY_AVAILABLE) || quotaMb
  const processes = Math.floor(availableMb / (Number(WEB_MEMORY) || (availableMb > 16_384 ? 2048 : 512)))
  return processes >= 1 && processes <= 200 ? processes : 1
}

function sumOf<Item>(items: Item[], amountOf: (item: Item) => number): number {
  return items.reduce((sum, item) => sum + amountOf(item), 0)
}

export interface ServerFacts {
  version?: string
  policy?: string
  clients: number
  /** NaN where the server does not say. */
  mostClients: number
  isReadOnly: boolean
  hasRunId: boolean
}

export async function serverFacts(store: Store): Promise<ServerFacts> {
  const info = await store.redis.info()
  const field = (name: string): string | undefined => new RegExp(`^${name}:(\\S+)`, 'm').exec(info)?.[1]
  return {
    version: field('redis_version'),
    policy: field('maxmemory_policy'),
    clients: Number(field('connected_clients')),
    mostClients: Number(field('max_?clients') ?? (await configured(store, 'maxclients'))),
    isReadOnly: field('slave_read_only') === '1',
    hasRunId: field('run_id') !== undefined,
  }
}

/** For what Redis 6.0 leaves out of INFO. A hosted Redis may refuse it. */
async function configured({ redis }: Store, name: string): Promise<unknown> {
  const reply = await redis.config('GET', name).catch(() => [])
  return Object.values(reply as object).at(-1)
}
