// One page of each set of jobs, across all queues, with counts.

import type { FailedJob } from '../../adapters/bullmq/sets.js'
import { type FailedSet, listIds } from '../../adapters/bullmq/stored-job.js'
import { clip, messageOf, UsageError } from '../../base/text.js'
import { type Act, type ActResult, type DashboardPart, subjectOfAct } from '../../dashboard/part.js'
import { type Fleet, groupBy } from '../../operator/fleet.js'
import { OpenQueues } from '../../operator/queues.js'
import { listInterrupted } from '../recovery/interrupted.js'
import { changeJobs, type JobSet, LISTED_BYTES, listJobs, type SetAsideJob } from './sets.js'

const PAGE_SIZE = 20

export interface JobPage<Job> {
  total: number
  /** There may be more than `total`. */
  isPartial: boolean
  byQueue: { queue: string; count: number }[]
  /** From 0. It is the last page, if the one that was asked for is past the end. */
  page: number
  pages: number
  jobs: Job[]
  /** Why some queues are left out. */
  faults: string[]
}

export interface JobPages {
  dead: JobPage<FailedJob>
  retries: JobPage<FailedJob>
  interrupted: JobPage<SetAsideJob>
}

export function jobPages(fleet: Fleet, pages: Record<JobSet, number>): Promise<JobPages> {
  return OpenQueues.with(fleet, async (queues) => {
    const [addresses, setAside] = await Promise.all([queues.registered(), listInterrupted(fleet.store)])
    const failed = async (set: FailedSet): Promise<JobPage<FailedJob>> => {
      const faults: string[] = []
      const listings = await Promise.all(
        addresses.map(async (address) => {
          const own = setAside.filter(({ queue }) => queue.name === address.name && queue.prefix === address.prefix)
          const [most, except] = [(pages[set] + 1) * PAGE_SIZE, own.map(({ id }) => id)]
          const listing = await queues
            .redisOf(address)
            .then((redis) => listIds(redis, address, set, most, except))
            .catch((error) => {
              faults.push(messageOf(error))
              return { total: 0, isPartial: false, jobs: [] }
            })
          return { address, ...listing }
        }),
      )
      const byQueue = listings.map(({ address, total }) => ({ queue: address.name, count: total }))
      const counts = countsOf(byQueue, pages[set])
      const ranked = listings.flatMap(({ address, jobs }) => jobs.map((job) => ({ ...job, address })))
      const described = onPage(
        ranked.sort((a, b) => a.rank - b.rank),
        counts.page,
      ).map(async ({ address, id }) => {
        const sets = await queues.open(address)
        const job = await sets.find(set, id)
        return job ? sets.describe(job, LISTED_BYTES) : []
      })
      const isPartial = listings.some((one) => one.isPartial)
      return { ...counts, isPartial, faults, jobs: (await Promise.all(described)).flat() }
    }
    const interrupted = async (): Promise<JobPage<SetAsideJob>> => {
      const byQueue = [...groupBy(setAside, ({ queue }) => queue.name)].map(([queue, own]) => ({
        queue,
        count: own.length,
      }))
      const counts = countsOf(byQueue, pages.interrupted)
      const listed =
        setAside.length > 0 ? listJobs(fleet, 'interrupted', { skips: counts.page * PAGE_SIZE }, PAGE_SIZE) : []
      const [jobs, faults] = await Promise.resolve(listed).then(
        (found): [SetAsideJob[], string[]] => [found, []],
        (error): [SetAsideJob[], string[]] => [[], [messageOf(error)]],
      )
      return { ...counts, isPartial: false, jobs, faults }
    }
    const [dead, retries, ofInterrupted] = await Promise.all([failed('dead'), failed('retries'), interrupted()])
    return { dead, retries, interrupted: ofInterrupted }
  })
}

function countsOf(
  all: JobPage<unknown>['byQueue'],
  wanted: number,
): Pick<JobPage<unknown>, 'total' | 'byQueue' | 'page' | 'pages'> {
  const total = all.reduce((sum, { count }) => sum + count, 0)
  const pages = Math.max(1, Math.ceil(total / PAGE_SIZE))
  return { total, pages, page: Math.min(wanted, pages - 1), byQueue: all.filter(({ count }) => count > 0) }
}

function onPage<Item>(items: Item[], page: number): Item[] {
  return items.slice(page * PAGE_SIZE, (page + 1) * PAGE_SIZE)
}

const LAST_PAGE = 500

function withText<Job extends { data: unknown; isClipped?: true }>(
  page: JobPage<Job>,
): JobPage<Omit<Job, 'data'> & { data: string }> {
  const textOf = ({ data, isClipped }: Job): string =>
    isClipped && typeof data === 'string' ? data : clip(JSON.stringify(data, null, 2) ?? '', LISTED_BYTES)
  return { ...page, jobs: page.jobs.map((job) => ({ ...job, data: textOf(job) })) }
}

async function changeOne(fleet: Fleet, given: Act, act: 'retry' | 'delete'): Promise<ActResult> {
  const [id, set] = [
    subjectOfAct(given),
    (['retries', 'dead', 'interrupted'] as const).find((name) => name === given.set),
  ]
  if (!set) throw new UsageError('There is no such act.')
  const [changed] = await changeJobs(fleet, set, act, { queue: given.queue, ids: [id] })
  const job = `Job ${id} ("${changed?.name}") of the queue "${changed?.queue}"`
  return changed?.outcome === 'failed'
    ? { ok: false, message: `${job} is unchanged: ${changed.detail}` }
    : { ok: true, message: `${job} was ${changed?.outcome}.` }
}

export const FAILED_JOBS_PART = {
  reads: {
    async jobs(fleet, query) {
      const page = (set: string): number => Math.max(0, Math.min(LAST_PAGE, Math.floor(Number(query.get(set))) || 0))
      const pages = await jobPages(fleet, {
        dead: page('dead'),
        retries: page('retries'),
        interrupted: page('interrupted'),
      })
      return { dead: withText(pages.dead), retries: withText(pages.retries), interrupted: withText(pages.interrupted) }
    },
  },
  acts: {
    retry: (fleet, act) => changeOne(fleet, act, 'retry'),
    delete: (fleet, act) => changeOne(fleet, act, 'delete'),
  },
} satisfies DashboardPart
