// What all sections share: a heading, and dimming where the figures are old.
import type { ComponentChildren, JSX } from 'preact'
import { formatDuration } from '../../base/text.js'
import { outage } from './feeds.js'

export const ageOf = (at: number): string => formatDuration(Math.max(1000, Date.now() - at))

export function timeOf(at: number | undefined): string {
  return at ? new Date(at).toLocaleString([], { dateStyle: 'short', timeStyle: 'medium', hour12: false }) : '-'
}

interface Props {
  id: string
  title: string
  feed: { at: number; error: string | undefined; isStale: boolean }
  /** Another reason to doubt its figures. */
  isInDoubt?: boolean
  children: ComponentChildren
}

export function Section({ id, title, feed, isInDoubt, children }: Props): JSX.Element {
  const isStale = feed.isStale || outage() !== undefined
  // In an outage, the header gives the cause once for all.
  const cause = outage() ? '' : (feed.error ?? 'The next are late.')
  return (
    <section id={id} aria-labelledby={`${id}-title`} class={isStale || isInDoubt ? 'stale' : undefined}>
      <div class="heading">
        <h2 id={`${id}-title`}>{title}</h2>
        {isStale && (
          <p class="age">
            {feed.at ? `These figures are ${ageOf(feed.at)} old.` : 'No figures yet.'} {cause}
          </p>
        )}
      </div>
      <div class="figures">{feed.at ? children : !isStale && <p>Loading…</p>}</div>
    </section>
  )
}
