// What the page can read. Each is one call to the code that the commands use.
import { clip } from '../base/text.js'
import { holdersInWords, suspectColumns, trendInWords, verdictInWords } from '../control/diagnosis/findings.js'
import { freshHistories } from '../control/diagnosis/histories.js'
import { leakReportOf } from '../control/diagnosis/leaks.js'
import { memoryReportOf } from '../control/diagnosis/memory.js'
import { lastRestarts } from '../control/diagnosis/restarts.js'
import { processRows } from '../control/dynos/ps.js'
import { adviceFor, type Fleet } from '../control/fleet.js'
import { type JobPage, jobPages } from '../control/jobs/pages.js'
import { HOW_TO_ROUTE, quarantine } from '../control/jobs/quarantine.js'
import { LISTED_BYTES, listJobs } from '../control/jobs/sets.js'
import { queueRows } from '../control/queues/health.js'
import { readEvents } from '../fleet/events.js'

const SHOWN = 25
const LAST_PAGE = 500

export const READS = {
  async fleet(fleet: Fleet) {
    const [processes, events] = await Promise.all([processRows(fleet, []), readEvents(fleet.store)])
    return {
      app: fleet.store.address.app ?? fleet.app,
      noun: adviceFor(fleet).noun,
      processes,
      events: events.slice(0, SHOWN),
      restarts: lastRestarts(processes, events, Date.now()),
    }
  },
  queues: (fleet: Fleet, query: URLSearchParams) => queueRows(fleet, query.get('queue') ?? undefined),
  async memory(fleet: Fleet) {
    const histories = await freshHistories(fleet, [])
    const [dynos, leaks] = await Promise.all([memoryReportOf(fleet, histories), leakReportOf(fleet, histories)])
    const columns = Object.entries(suspectColumns(leaks))
    return {
      dynos: dynos.map((report) => ({ ...report, words: trendInWords(report.trend) })),
      leaks: {
        ...leaks,
        words: [verdictInWords(leaks), ...holdersInWords(leaks)].join(' '),
        rows: leaks.suspects.map((one) => ({
          name: one.name,
          cells: Object.fromEntries(columns.map(([title, cell]) => [title, cell(one)])),
        })),
      },
    }
  },
  async jobs(fleet: Fleet, query: URLSearchParams) {
    const page = (set: string): number => Math.max(0, Math.min(LAST_PAGE, Math.floor(Number(query.get(set))) || 0))
    const pages = await jobPages(fleet, {
      dead: page('dead'),
      retries: page('retries'),
      interrupted: page('interrupted'),
    })
    return { dead: withText(pages.dead), retries: withText(pages.retries), interrupted: withText(pages.interrupted) }
  },
  async quarantine(fleet: Fleet) {
    const report = await quarantine(fleet)
    const isUnrouted = report.queues.every(({ isRouted }) => isRouted === false)
    return { ...report, hint: isUnrouted ? `Nothing routes jobs to quarantine yet. ${HOW_TO_ROUTE}` : undefined }
  },
  /** For programs. The page reads `jobs` and `quarantine`. */
  sets: async (fleet: Fleet) => ({
    retries: await listJobs(fleet, 'retries', {}, SHOWN),
    dead: await listJobs(fleet, 'dead', {}, SHOWN),
    interrupted: await listJobs(fleet, 'interrupted', {}, SHOWN),
    quarantine: await quarantine(fleet),
  }),
}

/** What the page asks for most often, to tell what is unreachable. It answers within 3 s whatever hangs. */
export interface Status {
  isReadOnly: boolean
  redisFault?: string
  herokuFault?: string
  /** Of Heroku's list of dynos. */
  listAgeMs?: number
}

export type Reads = { [Name in keyof typeof READS]: Awaited<ReturnType<(typeof READS)[Name]>> } & { status: Status }

function withText<Job extends { data: unknown; isClipped?: true }>(
  page: JobPage<Job>,
): JobPage<Omit<Job, 'data'> & { data: string }> {
  const textOf = ({ data, isClipped }: Job): string =>
    isClipped && typeof data === 'string' ? data : clip(JSON.stringify(data, null, 2) ?? '', LISTED_BYTES)
  return { ...page, jobs: page.jobs.map((job) => ({ ...job, data: textOf(job) })) }
}
