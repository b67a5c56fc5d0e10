// `jobs:doctor`

import { count, formatBytes, MB, messageOf } from '../../base/text.js'
import { heapComesFirst } from '../../core/memory/limits.js'
import type { Advice, Platform } from '../../core/platform.js'
import { DOCTOR } from '../../features/operator-list.js'
import type { HerokuApp } from '../../platforms/heroku/app.js'
import { ALLOW_ALL, isRefusal } from '../../redis/connection.js'
import { readSettings, type Variables } from '../../settings/read.js'
import { type ProcessRow, processRows } from '../dynos/ps.js'
import { type Fleet, groupBy } from '../fleet.js'
import { type Check, fault, ok, warning } from './check.js'
import { herokuChecks } from './heroku-checks.js'
import { platformChecks } from './platform-checks.js'
import { redisChecks } from './redis-checks.js'

export interface Patient {
  heroku: HerokuApp | undefined
  variables: Variables
  /** Until the workers have said where they run. */
  platform: Platform
  connect(): Promise<Fleet>
}

/** Goes on past a fault, so that one run shows them all. */
export async function diagnose(patient: Patient): Promise<Check[]> {
  const { variables } = patient
  const { settings, problems, doubts } = readSettings({}, variables)
  const ofRedis: Check[] = []
  let fleet: Fleet | undefined
  let rows: ProcessRow[] | undefined
  const ofFeatures: Check[] = []
  try {
    fleet = await patient.connect()
    ofRedis.push(...(await redisChecks(fleet)))
    rows = await processRows(fleet, [])
    for (const load of DOCTOR) ofFeatures.push(...(await load()(fleet, settings, rows)))
  } catch (error) {
    ofRedis.push(fault('redis', messageOf(error), isRefusal(error) ? ALLOW_ALL : undefined))
  }
  const { heroku, platform = patient.platform } = fleet ?? patient
  const { advice } = platform
  const checks = heroku
    ? await herokuChecks(heroku, settings, variables).catch((error) => [
        fault('api', `${messageOf(error)}.`, 'Try again, or run heroku login.'),
      ])
    : []
  checks.push(...(await platformChecks({ platform, settings, fleet, hasLogin: heroku !== undefined })), ...ofRedis)

  const wrong = new Set([...problems, ...(rows ?? []).flatMap((row) => row.problems)])
  const doubted = new Set([...doubts, ...(rows ?? []).flatMap((row) => row.doubts ?? [])])
  for (const problem of wrong)
    checks.push(
      doubted.has(problem) ? warning('settings', problem) : fault('settings', problem, fixForSetting(problem, advice)),
    )
  if (settings.disabled) checks.push(warning('settings', 'JOBS_DISABLED is on, so nothing is guarded.', 'Unset it.'))
  if (settings.dryRun) checks.push(warning('settings', 'JOBS_DRY_RUN is on, so nothing restarts.', 'Unset it.'))
  if (!rows) return checks
  return [
    ...checks,
    ...heartbeatChecks(rows, advice),
    ...jobChecks(rows),
    ...ofFeatures,
    ...limitChecks(rows, settings.maxRss && 'percent' in settings.maxRss, platform),
    ...heapChecks(rows),
  ]
}

const namesOf = (rows: ProcessRow[]): string => [...new Set(rows.map(({ dyno }) => dyno))].slice(0, 10).join(', ')

function heartbeatChecks(rows: ProcessRow[], advice: Advice): Check[] {
  const inState = (state: string): ProcessRow[] =>
    rows.filter((row) => row.state === state && !(state === 'no guard' && row.unseen))
  const guarded = rows.filter((row) => row.pid !== null)
  if (guarded.length === 0) {
    return [
      fault(
        'heartbeats',
        'No guarded process has reported in.',
        `Start your workers. If they are running, add guard(worker), and deploy. Workers need ${advice.toReportIn}.`,
      ),
    ]
  }
  const findings: [string, typeof fault, string, string][] = [
    ['unresponsive', fault, 'Not answering', 'Run jobs:dump to see why, then jobs:restart --force.'],
    [
      'disconnected',
      warning,
      'Dead, or disconnected from Redis',
      `See ${advice.logs(inState('disconnected')[0]?.dyno ?? '')}.`,
    ],
    ['quiet', warning, 'Quiet, and taking no jobs', 'Run jobs:resume, if that is not meant.'],
    ['crashed', fault, 'Crashed', `See ${advice.logs(inState('crashed')[0]?.dyno ?? '')}.`],
    ['no guard', warning, 'No guard', 'Add guard(), if they run Node.'],
  ]
  return [
    ok('heartbeats', `${count(guarded.length, 'process has', 'processes have')} reported in.`),
    ...findings.flatMap(([state, level, what, fix]) =>
      inState(state).length > 0 ? level('heartbeats', `${what}: ${namesOf(inState(state))}.`, fix) : [],
    ),
  ]
}

/** What the guards cannot see or do, each with the dynos that say so. */
function jobChecks(rows: ProcessRow[]): Check[] {
  const each = (
    pick: (row: ProcessRow) => string[] | undefined,
    say: (text: string, names: string) => Check,
  ): Check[] =>
    [...new Set(rows.flatMap((row) => pick(row) ?? []))].map((text) =>
      say(text, namesOf(rows.filter((row) => pick(row)?.includes(text)))),
    )
  return [
    ...each(
      (row) => row.unseen,
      (why, names) =>
        warning(
          'jobs',
          `The guard does not track some jobs on ${names}, so no restart or command waits for them.`,
          why,
        ),
    ),
    ...each(
      (row) => row.gaps,
      (gap, names) => warning('libraries', `On ${names}: ${gap}`),
    ),
    ...each(
      (row) => row.limits.filter((limit) => !row.gaps?.includes(limit)),
      (limit) => ok('libraries', limit),
    ),
  ]
}

function fixForSetting(problem: string, advice: Advice): string {
  if (problem.includes('needs a quota')) return advice.setQuota
  return advice.set(`${/\b[A-Z]+(_[A-Z]+)+\b/.exec(problem)?.[0] ?? 'NAME'}=VALUE`)
}

function limitChecks(rows: ProcessRow[], isShared: boolean | undefined, { advice, api }: Platform): Check[] {
  const ours = rows.filter((row) => row.pid !== null && !row.guards[0]?.startsWith('sidekiq:'))
  const [first] = ours
  if (!first) return []
  const allowed = (row: ProcessRow): number => ours.filter(({ dyno }) => dyno === row.dyno).length * (row.limit ?? 0)
  const findings: [ProcessRow[], (names: string) => Check][] = [
    [
      // Every Heroku dyno has a quota. A plain server has none, and needs none with a size in MAX_RSS.
      ours.filter((row) => !row.quota && (!row.limit || api)),
      (names) => warning('quota', `No quota is known on ${names}.`, advice.setQuota),
    ],
    [
      // A MAX_RSS that is set and cannot be used has a finding of its own.
      ours.filter((row) => !row.limit && !row.problems.some((problem) => problem.startsWith('MAX_RSS'))),
      (names) => warning('limit', `MAX_RSS is off on ${names}.`, advice.set('MAX_RSS=85%')),
    ],
    [
      ours.filter((row) => row.limit && (row.rss ?? 0) > row.limit),
      (names) => warning('limit', `Over the limit now: ${names}.`, 'jobs:events says why they have not restarted.'),
    ],
    [
      ours.filter((row) => !isShared && row.quota && (row.limit ?? 0) <= row.quota && allowed(row) > row.quota),
      (names) =>
        warning('limit', `The processes of ${names} may together pass the quota.`, 'Use a share, such as MAX_RSS=85%.'),
    ],
  ]
  const checks = findings.flatMap(([affected, say]) => (affected.length > 0 ? say(namesOf(affected)) : []))
  const quota = first.quota ? ` of a quota of ${formatBytes(first.quota)}` : ''
  return checks.length > 0 ? checks : [ok('limit', `${formatBytes(first.limit ?? 0)}${quota} on ${first.dyno}.`)]
}

function heapChecks(rows: ProcessRow[]): Check[] {
  return [...groupBy(rows, ({ smallHeap }) => JSON.stringify(smallHeap ?? null)).values()].flatMap((alike) => {
    const heap = alike[0]?.smallHeap
    if (!heap) return []
    const flag = `--max-old-space-size=${Math.floor(heap.fittingBytes / MB)}`
    return warning(
      'heap',
      `On ${namesOf(alike)}, ${heapComesFirst(heap.limitBytes)}`,
      `Start Node with ${flag}, in its start command or in NODE_OPTIONS.`,
    )
  })
}
