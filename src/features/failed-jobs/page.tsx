// The dead, retry and interrupted sets.
import type { ComponentChildren, JSX } from 'preact'
import { useState } from 'preact/hooks'
import { clip, commandFor, count } from '../../base/text.js'
import { ActButton } from '../../dashboard/page/actions.js'
import { Feed, feeds } from '../../dashboard/page/feeds.js'
import { Section, timeOf } from '../../dashboard/page/section.js'
import { Table } from '../../dashboard/page/table.js'
import type { Read } from '../../dashboard/part.js'
import type { FAILED_JOBS_PART } from './dashboard.js'

type Sets = Read<typeof FAILED_JOBS_PART, 'jobs'>

const feed = new Feed<Sets>('jobs', 5000)

type SetName = keyof Sets
type Job = Sets[SetName]['jobs'][number]

const SETS = {
  dead: { title: 'Dead', order: 'newest first', empty: 'No job is dead.', time: 'Failed' },
  retries: { title: 'Retries', order: 'soonest first', empty: 'No job waits for a retry.', time: 'Next try' },
  interrupted: { title: 'Interrupted', order: 'newest first', empty: 'No job is set aside.', time: 'Set aside' },
}

const pages = { dead: 0, retries: 0, interrupted: 0 }

const keyOf = ({ queue, id }: Job): string => JSON.stringify([queue, id])
const errorOf = (job: Job): string =>
  'error' in job ? `${job.error.class}: ${job.error.message}` : job.runs.map((run) => run.ended).join(', ')

function Detail({ job, set }: { job: Job; set: SetName }): JSX.Element {
  const history =
    'error' in job
      ? [errorOf(job), ...job.backtrace.map((frame) => `    ${frame}`)]
      : job.runs.map((run) => [timeOf(run.at), run.ended, run.dyno, run.error].filter(Boolean).join('  '))
  return (
    <>
      <h3>Data</h3>
      <pre>{job.data}</pre>
      <h3>{'error' in job ? 'Stack' : 'Runs'}</h3>
      <pre>{history.join('\n')}</pre>
      {job.isClipped && <p>{`This is clipped. To see it whole, run ${commandFor(set, job)}`}</p>}
    </>
  )
}

export function FailedJobs({ set }: { set: SetName }): JSX.Element {
  const { title, order, empty, time } = SETS[set]
  const {
    total = 0,
    isPartial,
    byQueue = [],
    page = 0,
    pages: last = 1,
    jobs = [],
    faults = [],
  } = feed.data?.[set] ?? {}
  const [open, setOpen] = useState<Job | undefined>(undefined)
  const isOpen = (job: Job): boolean => open !== undefined && keyOf(job) === keyOf(open)
  // Newer jobs must not push the one that is being read off the page.
  const rows: Job[] = open && !jobs.some(isOpen) ? [...jobs, open] : jobs
  const turnTo = (wanted: number) => (): void => {
    pages[set] = wanted
    setOpen(undefined)
    void feed.ask(pages)
  }
  const actionsOf = (job: Job): ComponentChildren => {
    const { queue, id: subject, name } = job
    const object = `job ${clip(subject, 100)} ("${clip(name, 100)}") of the queue "${queue}"`
    const shared = { object, onDone: () => setOpen((now) => (now && keyOf(now) === keyOf(job) ? undefined : now)) }
    const question = `Delete ${object}? This is permanent: the job and its data cannot be brought back.`
    return (
      <>
        <ActButton {...shared} feed={feed} label="Retry" act={{ act: 'retry', set, queue, subject }} />
        <ActButton
          {...shared}
          feed={feed}
          label="Delete"
          act={{ act: 'delete', set, queue, subject }}
          question={question}
        />
      </>
    )
  }
  const counts = byQueue.map((one) => `${one.count.toLocaleString('en-US')} in ${one.queue}`).join(', ')
  return (
    <Section id={set} title={title} feed={feed}>
      {total > 0 && (
        <p class="summary" title={counts}>
          <strong>{`${isPartial ? 'At least ' : ''}${count(total, 'job')}`}</strong>, {order}: {counts}
        </p>
      )}
      {faults.length > 0 && <p class="warn">Some queues are left out. {faults.join(' ')}</p>}
      <Table
        key={page}
        rows={rows}
        keyOf={keyOf}
        empty={isPartial ? 'No retry is among the first 10,000 delayed jobs of each queue.' : empty}
        columns={{
          Job: (job) => (
            <button
              type="button"
              class="opener"
              aria-expanded={isOpen(job)}
              onClick={() => setOpen(isOpen(job) ? undefined : job)}
            >
              {clip(job.name, 100) || '(no name)'}
            </button>
          ),
          Queue: (job) => job.queue,
          ID: (job) => clip(job.id, 100),
          [set === 'interrupted' ? 'Runs' : 'Error']: (job: Job) => clip(errorOf(job), 200),
          Retries: set !== 'interrupted' && ((job) => 'retries' in job && job.retries),
          [time]: (job: Job) => timeOf('runs' in job ? job.setAsideAt : (job.nextTryAt ?? job.lastFailedAt)),
          Actions: feeds.status.data?.isReadOnly === false && actionsOf,
        }}
        detailOf={(job) => isOpen(job) && <Detail job={job} set={set} />}
      />
      {last > 1 && (
        <nav class="pages" aria-label={`Pages of ${title}`}>
          <button type="button" disabled={page === 0} onClick={turnTo(page - 1)}>
            Previous
          </button>
          <span>{`Page ${page + 1} of ${last}`}</span>
          <button type="button" disabled={page + 1 === last} onClick={turnTo(page + 1)}>
            Next
          </button>
        </nav>
      )}
    </Section>
  )
}
