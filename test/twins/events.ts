// The one thing that happens to both twins, while each queue's first job runs. Jobs wait for their process's gate.

const OUTLASTED = { JOBS_SHUTDOWN_TIMEOUT: '100ms' }
const LIMITED = { MAX_RSS: '300MB' }
/** Longer than the guard waits for a note of its own. */
const PAUSE_MS = 1300

/** The bare twin has until Heroku's kill, but its jobs would not end by then. */
async function outlast({ app, isGuarded }) {
  app.kill(isGuarded ? 'SIGTERM' : 'SIGKILL')
  await app.ended
}

async function grow({ app, world }) {
  app.kill('SIGWINCH')
  await world.saw({ event: /^(restart|put-off)$/ })
}

/** `isSmooth` is for those that interrupt no job, so that both twins must end the same. */
export const EVENTS = {
  none: { isSmooth: true, happen() {} },
  'a quiet and a resume': {
    isSmooth: true,
    async happen({ app, isGuarded, saw, letGo }) {
      if (!isGuarded) return
      app.kill('SIGUSR1')
      await saw('quiet')
      await letGo()
      app.kill('SIGCONT')
    },
  },
  'a deploy that the jobs finish in': {
    // A job that finishes may free its id or its slot for the next, so the bare twin's jobs must finish too.
    bareNeedsHandler: true,
    async happen({ app, isGuarded, saw, letGo }) {
      app.kill('SIGTERM')
      await saw(isGuarded ? 'stopping' : 'closing')
      await letGo()
      // A library may wait for ever for a job that it could not record.
      return 'may hang'
    },
  },
  'a deploy that the jobs outlast': { env: OUTLASTED, happen: outlast },
  'a deploy that the jobs outlast, beside the new dyno': {
    isBeside: true,
    env: OUTLASTED,
    async happen(playing) {
      await playing.startNext()
      await outlast(playing)
    },
  },
  'a memory restart that the jobs finish in': {
    env: LIMITED,
    isSmooth: true,
    async happen(playing) {
      if (!playing.isGuarded) return
      await grow(playing)
      await playing.letGo()
      await playing.app.ended
    },
  },
  'a memory restart that the jobs outlast': {
    env: { ...LIMITED, ...OUTLASTED, JOBS_GRACE_TIME: '0' },
    // It would wait for them.
    mayRunOnce: false,
    async happen(playing) {
      await (playing.isGuarded ? grow(playing) : outlast(playing))
      await playing.app.ended
    },
  },
  'a kill': { isKill: true, happen: ({ app }) => outlast({ app }) },
  'a pause of the store': { isSmooth: true, happen: ({ store }) => store.pause(PAUSE_MS) },
  'the store being emptied': {
    forgetsJobs: true,
    isSmooth: true,
    async happen({ store, stories, letGo }) {
      await store.empty()
      await letGo()
      // Only the next job shows that the library has done with the one that is gone.
      for (const queue of Object.keys(stories)) await store.add(queue, { label: 'next', options: {} })
    },
  },
}
