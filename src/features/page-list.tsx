// The sections of the dashboard's page, from the top. Those with a `link` are in its header too.
import type { JSX } from 'preact'
import { Dynos, Events } from '../dashboard/page/dynos.js'
import { FailedJobs } from './failed-jobs/page.js'
import { Leaks, Memory } from './leaks/page.js'
import { QuarantineButton, QuarantineList } from './quarantine/page.js'
import { Queues } from './queue-health/page.js'

export function sectionsOf(noun: string): { id: string; link?: string; section: JSX.Element }[] {
  return [
    { id: 'queues', link: 'Queues', section: <Queues /> },
    { id: 'processes', link: `${noun}s`, section: <Dynos /> },
    { id: 'memory', link: 'Memory', section: <Memory /> },
    { id: 'leaks', section: <Leaks Action={QuarantineButton} Footer={QuarantineList} /> },
    { id: 'dead', link: 'Jobs', section: <FailedJobs set="dead" /> },
    { id: 'retries', section: <FailedJobs set="retries" /> },
    { id: 'interrupted', section: <FailedJobs set="interrupted" /> },
    { id: 'events', link: 'Events', section: <Events /> },
  ]
}
