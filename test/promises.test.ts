// What programs and stored data may rely on. A snapshot here may gain entries, and never lose or change one.
import { execFileSync } from 'node:child_process'
import { createRequire } from 'node:module'
import { expect, test } from 'vitest'
import { FORMAT_VERSION, keysFor } from '../src/redis/keys.js'
import { TABLE } from '../src/settings/table.js'
import { ROOT } from './support/world.js'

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

test("the core's Redis keys and channels", () => {
  const { channels, of: _, ...keys } = keysFor('APP')
  const named = (all) => Object.values(all).map((key) => (typeof key === 'string' ? key : key('A', 'B')))
  expect({ FORMAT_VERSION, keys: named(keys), channels: named(channels) }).toMatchSnapshot()
})

test('two copies of the package in one process share one guard', () => {
  const script = `
    const first = require('heroku-jobs').guard({ maxRss: '1GB' })
    for (const file in require.cache) delete require.cache[file]
    const say = (...all) => console.log(all.at(-1))
    const own = { name: 'other', matches: () => true, attach: () => ({ concurrency: () => 1, quiet() {}, close: async () => say('closed') }) }
    const second = require('heroku-jobs').guard(new Date(), { adapters: [own], logger: { info: say, warn: say, error: say } })
    say(first === second)
    setImmediate(() => first.close())`
  expect(execFileSync(process.execPath, ['-e', script], { cwd: ROOT, env: {}, encoding: 'utf8' })).toMatch(
    /^true\nGuarding other on \S+ with a limit of 1024 MB.*\n.* is stopping.\nclosed\n$/,
  )
})
