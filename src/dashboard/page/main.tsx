// The page. Preact sets users' text as text, and nothing here parses HTML.
import { Fragment, type JSX, render } from 'preact'
import { sectionsOf } from '../../features/page-list.js'
import { Messages } from './actions.js'
import { feeds, onChange, outage, startFeeds } from './feeds.js'
import { ageOf } from './section.js'

/** What is unreachable, and how old that makes the figures. */
function faultOf(): [cause: string, age: string] | undefined {
  const { status, fleet } = feeds
  const { herokuFault, listAgeMs } = status.data ?? {}
  const cause = outage()
  if (cause) return [cause, fleet.at ? `The figures are ${ageOf(fleet.at)} old.` : 'There are no figures yet.']
  if (!herokuFault) return undefined
  const list = listAgeMs === undefined ? 'missing' : `${ageOf(status.at - listAgeMs)} old`
  return [herokuFault, `Its list of dynos is ${list}, and Restart and Stop may fail. The other figures are current.`]
}

function Page(): JSX.Element {
  const { app, noun = 'dyno' } = feeds.fleet.data ?? {}
  const [cause, age] = faultOf() ?? []
  const sections = sectionsOf(noun)
  return (
    <>
      <header>
        <div class="title">
          <h1>
            heroku-jobs <span id="app">{app}</span>
          </h1>
          {feeds.status.data?.isReadOnly && <p>Read-only</p>}
          <nav aria-label="Sections">
            {sections.map(
              ({ id, link }) =>
                link && (
                  <a key={id} href={`#${id}`}>
                    {link}
                  </a>
                ),
            )}
          </nav>
        </div>
        {cause && (
          <p id="fault" role="alert">
            <strong>{cause}</strong> <span aria-live="off">{age}</span>
          </p>
        )}
      </header>
      <main>
        {sections.map(({ id, section }) => (
          <Fragment key={id}>{section}</Fragment>
        ))}
      </main>
      <Messages />
    </>
  )
}

onChange(() => render(<Page />, document.body))
startFeeds()
