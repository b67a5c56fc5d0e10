// Why a drill cannot begin or has failed, each with its fix.

import { formatDuration } from '../../base/text.js'
import { type Platform, restartsThroughApi } from '../../core/platform.js'
import { WIDER_TOKEN } from '../../operator/doctor/token.js'
import { unseenInWords } from '../../operator/dynos/outcome.js'
import { type Dyno, type Fleet, platformOfDyno } from '../../operator/fleet.js'
import type { DrillNews } from './redis.js'

const DRAIN = ['mutex', 'turn', 'quiet', 'idle'] as const
const STEPS = {
  api: [...DRAIN, 'API call', 'SIGTERM', 'replacement'],
  exit: [...DRAIN, 'exit', 'replacement'],
} as const
export type DrillStep = (typeof STEPS)[keyof typeof STEPS][number]

export function stepsOf({ processes }: Dyno): readonly DrillStep[] {
  return STEPS[processes.some(restartsThroughApi) ? 'api' : 'exit']
}

/** The dyno of a drill, with its platform. */
export interface Drilled {
  name: string
  platform: Platform
  isByExit: boolean
}

export class DrillFailure extends Error {
  constructor(
    cause: string,
    readonly fix: string,
    /** Where that is not the step that was awaited. */
    readonly step?: DrillStep,
  ) {
    super(cause)
  }
}

const AGAIN = 'Run the drill again when it is working.'

export async function checkFitForDrill(fleet: Fleet, dyno: Dyno): Promise<void> {
  const { name, processes, sidekiqs } = dyno
  const platform = platformOfDyno(fleet, dyno)
  const refuse = (cause: string, fix: string): never => {
    throw new DrillFailure(`${name} ${cause}.`, fix)
  }
  if (processes.length === 0 && sidekiqs.length > 0)
    refuse('runs Sidekiq, which does not restart itself', 'Use jobs:restart, or drill a dyno that has guard().')
  if (processes.length === 0)
    refuse('has no guard that has reported in', 'Add guard(worker) and deploy. If it has one, run heroku jobs:doctor.')
  if (await platform.isOneOff(name))
    refuse('is a one-off dyno, which is never restarted', 'Drill a dyno that runs all the time.')
  if (stepsOf(dyno).includes('exit') && processes.some((one) => one.processes))
    refuse(
      'runs the process manager, which replaces a process with no exit. A drill would make the manager exit',
      'To see a replacement, set a low MAX_RSS, and look for "recycle" in heroku jobs:events.',
    )
  const unseen = unseenInWords(dyno)
  if (unseen) refuse('has jobs that its guard does not track, and a restart could interrupt them', unseen)
  for (const { health, state } of processes) {
    if (health !== 'ok') refuse(`is ${health}`, 'See heroku jobs:doctor.')
    if (state !== 'working') refuse(`is ${state}`, state === 'quiet' ? `Run heroku jobs:resume ${name}.` : AGAIN)
  }
}

export function drillFailureOf(
  news: Extract<DrillNews, { kind: 'refused' | 'ended' }>,
  drilled: Drilled,
): DrillFailure {
  const { name: dyno, platform } = drilled
  const { advice } = platform
  // Only Heroku's API is within the operator's reach. For another, the worker's own text has the fix.
  const elsewhere = 'Run jobs:doctor for the details, and then run the drill again.'
  if (news.kind === 'refused')
    return new DrillFailure(`${news.text.replace(/\.$/, '')}.`, platform.api ? fixForCall(news) : elsewhere, 'API call')
  const known: Record<string, [cause: string, fix: string]> = {
    'dry run': ['JOBS_DRY_RUN is on, so nothing restarts.', advice.unset('JOBS_DRY_RUN')],
    vetoed: ["The app's shouldRestart hook said no.", 'Let it allow the cause "operator".'],
    'no restart left': [
      `${advice.name} has only one restart left for it.`,
      'Deploy again, and use Node 22.15 or later.',
    ],
    'one-off': ['Heroku does not list it in the formation.', 'Drill a dyno of the formation.'],
    'left to a sibling': ['Another restart of it is under way, or has just failed.', 'See heroku jobs:events.'],
    called: [
      `${advice.name} has already accepted a restart of this boot.`,
      `Wait for it, or run heroku jobs:restart ${dyno}.`,
    ],
    'put off': [
      'Jobs still ran at the end of the grace time, and a drill interrupts none.',
      'Run it again when no long job runs, or raise JOBS_GRACE_TIME.',
    ],
    'left quiet': ['It was told to be quiet meanwhile.', `Run heroku jobs:resume ${dyno}.`],
    'cause passed': ['It was told to be quiet meanwhile, or lost touch with this command.', AGAIN],
    stopping: ['Something else stopped it, such as a deploy.', AGAIN],
  }
  const [cause, fix] = Object.hasOwn(known, news.outcome) ? (known[news.outcome] ?? []) : []
  return new DrillFailure(cause ?? 'Its guard met an error.', fix ?? seeLogs(drilled))
}

function fixForCall({ text, status }: { text: string; status?: number }): string {
  if (status === 401) return 'The token has expired or was revoked. Run heroku jobs:setup.'
  if (status === 403) return `The token's scope is too narrow, or its account has no access to the app. ${WIDER_TOKEN}`
  if (status === 404)
    return "Check HEROKU_APP_NAME, and that the token's account has access to the app: see heroku jobs:doctor."
  if (status === 429) return "The token's account has used up its API requests. Try again in a few minutes."
  if (status) return 'Try again later: see heroku status.'
  if (/not set/.test(text)) return 'Run heroku jobs:setup.'
  return 'Let the dyno reach api.heroku.com: check HTTPS_PROXY, HEROKU_HOST and any outbound rules.'
}

export function seeLogs({ name, platform }: Drilled): string {
  return `See ${platform.advice.logs(name)}.`
}

export function lateness(step: DrillStep, drilled: Drilled, ms: number): DrillFailure {
  const { name: dyno, platform } = drilled
  const { api, advice } = platform
  const byExit = `, or nothing starts it again after an exit with JOBS_EXIT_CODE: check its restart policy. ${seeLogs(drilled)}`
  const elsewhere = api
    ? `. ${seeLogs(drilled)}`
    : `, or ${advice.name} has not started one. Look at its new ${advice.noun}s.`
  const [cause, fix] = {
    mutex: ['It did not answer', `If its event loop is blocked, heroku jobs:dump ${dyno} shows where.`],
    turn: ['Other dynos of its type held every turn', 'Wait for their restarts, or raise --timeout.'],
    quiet: ['It did not go quiet', seeLogs(drilled)],
    idle: ['Its jobs had not finished', 'Run it again when no long job runs, or raise --timeout.'],
    'API call': [`The API of ${advice.name} had not accepted the call`, seeLogs(drilled)],
    exit: ['It had not exited', seeLogs(drilled)],
    SIGTERM: [
      `${advice.name} accepted the call, but sent no SIGTERM`,
      api
        ? `This boot will not call again. Check heroku status, and run heroku ps:restart --dyno-name ${dyno}.`
        : seeLogs(drilled),
    ],
    replacement: [
      'No replacement had reported in',
      `It may have failed to boot${drilled.isByExit ? byExit : elsewhere}`,
    ],
  }[step] as [string, string]
  return new DrillFailure(`${cause} after ${formatDuration(ms)}.`, fix)
}
