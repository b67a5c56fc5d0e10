// One page of each set of jobs, across all queues, with counts.
import { messageOf } from '../../base/text.js'
import { listInterrupted } from '../../fleet/interrupted.js'
import { listIds } from '../../queues/bullmq/listing.js'
import type { FailedJob, FailedSet } from '../../queues/bullmq/sets.js'
import { type Fleet, groupBy } from '../fleet.js'
import { Queues } from './queues.js'
import { type JobSet, LISTED_BYTES, listJobs, type SetAsideJob } from './sets.js'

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
  return Queues.with(fleet, async (queues) => {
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
