// Each command runs once here. Those that have no other test in `npm test` have their stories in the other suites.
import { readdirSync, readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { describe, expect } from 'vitest'
import { ROOT, test, until } from './support/world.js'

const prints = (words, text) => async (world) => {
  const { stdout, stderr } = await world.ok(words.replace('FOLDER', world.folder))
  expect(stdout + stderr, words).toMatch(text)
}

const serves = (words, text, env) => async (world) => {
  const { output, pid } = world.command(words, { ...world.heroku.config, HEROKU_APP_NAME: world.heroku.name, ...env })
  await until(() => text.test(output.stdout + output.stderr), `${words} prints ${text}`)
  process.kill(pid, 'SIGINT')
}

/** In this order, on one app. */
const STORIES = {
  'find a leak': {
    queues: prints('queues', /work +0 +0 s +0\/5/),
    memory: prints('memory', /worker\.1/),
    leaks: prints('leaks --json', /too little evidence/),
    profile: prints('profile worker.1 --duration 1s --output FOLDER/out.heapprofile', /Saved /),
    dashboard: serves('dashboard --no-open', /http:\/\/127\.0\.0\.1:\d+/),
  },
  'quarantine a job': {
    'quarantine:add': prints('quarantine:add resize', /In quarantine: resize/),
    quarantine: prints('quarantine', /In quarantine: resize/),
    'quarantine:remove': prints('quarantine:remove resize', /No job name is in quarantine/),
    'quarantine:bisect': prints('quarantine:bisect', /No search is under way/),
  },
  'set up and deploy': {
    setup: prints('setup --dry-run', /MAX_RSS/),
    watch: serves('watch', /Watching/),
    listen: serves('listen --port 0 --host 127.0.0.1', /[Ll]istening/, { JOBS_LOG_SECRET: 'secret' }),
    drill: prints('drill worker.1 --confirm example', /ok +replacement/),
    hold: prints('hold worker -- echo migrated', /migrated/),
    scale: prints('scale worker=2', /scaled/),
  },
  'delete from a set': {
    'interrupted:delete': prints('interrupted:delete --all', /Deleted 0 jobs/),
    'retries:delete': prints('retries:delete --all', /Deleted 0 jobs/),
  },
}

describe.concurrent('commands that', () => {
  for (const [title, steps] of Object.entries(STORIES))
    test(title, async ({ world }) => {
      await world.withWorkers(1)
      for (const step of Object.values(steps)) await step(world)
    })
})

test('no command is left out of npm test', () => {
  const others = readdirSync(`${ROOT}/test`, { recursive: true })
    .filter((name) => /^[^.]+\.test\.ts$/.test(name) && name !== 'every-command.test.ts')
    .map((name) => readFileSync(`${ROOT}/test/${name}`, 'utf8'))
    .join()
  const isRun = (name) => new RegExp(`(\\.(ok|cli|command)\\(\\[?['\`]|BIN} )${name}[ '\`]`).test(others)
  const here = Object.values(STORIES).flatMap(Object.keys)
  const all = Object.keys(createRequire(ROOT)(`${ROOT}/dist/commands/binary.js`).COMMANDS)
  expect([all.length > 30, all.filter((name) => !here.includes(name) && !isRun(name))]).toEqual([true, []])
})
