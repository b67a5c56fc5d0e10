// What programs and stored data may rely on. A snapshot here may gain entries, and never lose or change one.
import { execFileSync } from 'node:child_process'
import { createRequire } from 'node:module'
import { expect, test } from 'vitest'
import { FORMAT_VERSION, keysFor } from '../../src/fleet/keys.js'
import { TABLE } from '../../src/settings/table.js'
import { ROOT } from '../support/world.js'

const require = createRequire(`${ROOT}/package.json`)

test('the exports', () => {
  const types = require('node:fs')
    .readFileSync(`${ROOT}/dist/src/index.d.ts`, 'utf8')
    .match(/(?<=export type \{)[^}]+/g)
    .join()
    .match(/\w+/g)
  expect({
    paths: Object.keys(require('./package.json').exports),
    main: Object.keys(require('heroku-jobs')).sort(),
    logs: Object.keys(require('heroku-jobs/logs')),
    dashboard: Object.keys(require('heroku-jobs/dashboard')),
    testing: Object.keys(require('heroku-jobs/testing')),
    types: types.sort(),
  }).toMatchSnapshot()
})

test('the settings', () => {
  expect(
    Object.values(TABLE).map(({ option, variables, fallback }) => `${option} ${variables} ${fallback ?? ''}`.trim()),
  ).toMatchSnapshot()
})

test("the commands' arguments and flags", () => {
  const usage = Object.entries(require('./dist/commands/binary.js').COMMANDS).map(
    ([id, { args = {}, flags, baseFlags }]) => {
      const names = Object.entries({ ...baseFlags, ...flags }).map(
        ([name, { char }]) => `--${name}${char ? `/-${char}` : ''}`,
      )
      return [id, ...Object.keys(args), ...names].join(' ')
    },
  )
  expect(usage.sort()).toMatchSnapshot()
})

test('the Redis keys and channels', () => {
  const { channels, ...keys } = keysFor('APP')
  const named = (all) => Object.values(all).map((key) => (typeof key === 'string' ? key : key('A', 'B')))
  expect({ FORMAT_VERSION, keys: named(keys), channels: named(channels) }).toMatchSnapshot()
})

test("a worker's entry loads no CLI, web, profiling or queue code", () => {
  const script = `require('heroku-jobs').guard({ maxRss: '1GB' }); setImmediate(() => console.log(Object.keys(require.cache).join()))`
  const loaded = execFileSync(process.execPath, ['-e', script], { cwd: ROOT, env: {}, encoding: 'utf8' })
  expect(loaded).toMatch(/worker\/guard\.js/)
  expect(loaded).not.toMatch(
    /node_modules\/(@oclif|bullmq|heroku-client|ioredis|fastest-levenshtein|https-proxy-agent)|src\/(cli|control|dashboard|logs|manager)\/|profile|suspects|liveness|watchdog|metrics|backlog|@opentelemetry/,
  )
})

test('the calls that another copy of the package makes on the guard', () => {
  const script = `
    const first = require('heroku-jobs').guard()
    const shared = globalThis[Symbol.for('heroku-jobs.guard.v2')]
    const say = (...all) => console.log(all.at(-1))
    shared.host.configure({ maxRss: '1GB' })
    shared.host.logger = { info: say, warn: say, error: say }
    shared.host.app.addHooks({ onShutdown: () => say('hook') })
    shared.attach({}, { name: 'other', attach: () => ({ concurrency: () => 1, quiet() {}, close: async () => say('closed') }) })
    shared.listen()
    shared.start()
    shared.host.onError('try', new Error('no'))
    setImmediate(() => first.close())`
  expect(execFileSync(process.execPath, ['-e', script], { cwd: ROOT, env: {}, encoding: 'utf8' })).toMatch(
    /^Could not try: no\nGuarding other on \S+ with a limit of 1024 MB.*\n.* is stopping.\nclosed\nhook\n$/,
  )
})
