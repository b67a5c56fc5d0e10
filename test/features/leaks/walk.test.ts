// The walk that finds what holds a leak, and `expectNoLeak`. Both lean on V8, so CI runs them on two versions of Node.
import { execFile } from 'node:child_process'
import { buildSync } from 'esbuild'
import { beforeAll, describe, expect, test } from 'vitest'
import { parseObject } from '../../../src/base/text.js'
import { holderInWords } from '../../../src/features/leaks/analysis/findings.js'
import { growthIn } from '../../../src/features/leaks/testing/expect-no-leak.js'
import { ROOT } from '../../support/world.js'

const FOLDER = 'test/fixtures/holders'
const FORMS = `${FOLDER}/forms.cjs`

const run = (...words) =>
  new Promise((resolve) =>
    execFile(process.execPath, words, { cwd: ROOT, env: {} }, (_, stdout, stderr) =>
      resolve({ stdout, stderr, json: parseObject(stdout) }),
    ),
  )

describe('the walk', () => {
  let found
  beforeAll(async () => {
    found = await run('--expose-gc', `${FOLDER}/search.mjs`)
  })

  test.for([
    ['map', `titles (Map), ${FORMS}`],
    ['set', `seen (Set), ${FORMS}`],
    ['nested', `state.jobs.finished (array), ${FORMS}`],
    ['object', `byId (object), ${FORMS}`],
    ['listeners', `bus._events.reload (listeners), ${FORMS}`],
    ['signal', `signal (listeners), ${FORMS}`],
    ['timers', `setInterval (timers), ${FORMS}`],
    ['closure', `inClosure (array), ${FORMS}`],
    ['private', `store.#rows (Map), ${FORMS}`],
    ['compiled', `audit.#trail (array), ${FORMS}`],
    ['static', `Store.#made (array), ${FORMS}`],
    ['bound', `handle[*].pending (array), ${FORMS}`],
    ['injected', `Service.pending (array), ${FOLDER}/service.cjs`],
    ['global', 'globalThis.registry (array)'],
    ['imported', `imported (array), ${FOLDER}/shared.cjs`],
    ['copied', `copies (array), ${FORMS}`],
    ['replaced', `state.history (array), ${FORMS}`],
    ['string', `text (string), ${FORMS}`],
    ['dataKey', `perTenant[*] (array), ${FORMS}`],
    ['exportedKey', `module.exports[*] (array), ${FOLDER}/sessions.cjs`],
    ['mapKey', `perUser[*].visits (array), ${FORMS}`],
    ['esmOwn', `own (array), ${FOLDER}/forms.mjs`],
    ['esmImported', `pages (Map), ${FOLDER}/store.mjs`],
  ])('names the holder and the job of the form %s', ([name, words]) => {
    expect(found.json[name].map(holderInWords)).toEqual([words])
    expect(found.json[name][0].jobs).toMatchObject([{ name }])
  })

  test("gives the source file of a bundle's variable", async () => {
    // At the same depth as the fixture, so that its import of the build still leads there.
    const outfile = `${ROOT}/.cache/bundles/holders/search.mjs`
    const banner = { js: "const require = process.getBuiltinModule('node:module').createRequire(import.meta.url)" }
    const options = { bundle: true, platform: 'node', format: 'esm', sourcemap: true, external: ['*/search.js'] }
    buildSync({ entryPoints: [`${ROOT}/${FOLDER}/search.mjs`], outfile, banner, ...options })
    const { json } = await run('--expose-gc', outfile, 'esmImported')
    expect(json.esmImported.map(holderInWords)).toEqual([`pages (Map), ${FOLDER}/store.mjs`])
  })

  test('names no cache that has levelled off, and no array whose entries are deleted', () => {
    expect(found.json).toMatchObject({ levelled: [], emptied: [] })
  })

  test('gives no key or value of the app', () => {
    expect(found.stdout).not.toMatch(/secret|example\.com/)
  })

  test('reads private fields while V8 collects garbage and drops compiled code', async () => {
    const { json, stderr } = await run(
      '--expose-gc',
      '--gc-interval=2000',
      '--stress-flush-code',
      `${FOLDER}/under-collections.cjs`,
    )
    expect([json, stderr]).toEqual([['rows[*].#cells'], ''])
  })

  test('calls no code of the app, and keeps nothing alive', async () => {
    const { json, stderr } = await run('--expose-gc', `${FOLDER}/traps.cjs`)
    expect([json, stderr]).toEqual([{ called: [], alive: 0, holders: ['reached'], globals: [] }, ''])
  })
})

describe('expectNoLeak', () => {
  test('fails a leak under node:test with its size, holder and line, and passes its fixed twin', async () => {
    const file = `${FOLDER}/node-test.cjs`
    const { stdout } = await run('--test-reporter=tap', file)
    expect(stdout.match(/^(not )?ok .*/gm)).toEqual([
      'not ok 1 - leaks',
      'ok 2 - is fixed',
      'ok 3 - is allowed',
      'not ok 4 - races',
    ])
    expect(stdout).toMatch(
      /keeps \d+ KB a call.*\n.*Held by contacts \(Map\), test.*node-test.cjs.*\n.*Allocated at .*node-test.cjs:\d/,
    )
    expect(stdout).toContain('No holder was found')
  })

  test.for([
    ['a steady leak', (n) => n * 1000, true],
    ['1 MB in every 100th call', (n) => Math.floor(n / 100) * 2 ** 20, true],
    ['1 MB in every 50th call', (n) => Math.floor(n / 50) * 2 ** 20, true],
    ['a cache that has filled', (n) => Math.min(n, 500) * 10_000, false],
    ['code that warms up', (n) => 2 ** 22 * (1 - Math.exp(-n / 200)), false],
  ])('tells from its readings whether %s leaks', ([, bytesAfter, isLeak]) => {
    for (const rounds of [32, 33, 34, 35, 36, 37]) {
      const readings = Array.from({ length: rounds }, (_, round) => ({
        calls: round * 20,
        bytes: bytesAfter(round * 20),
      }))
      expect(growthIn(readings).isLeak).toBe(isLeak)
    }
  })

  test('passes on what the function throws, and refuses wrong arguments', async () => {
    const { expectNoLeak } = await import('heroku-jobs/testing')
    await expect(expectNoLeak(undefined)).rejects.toThrow(/needs a function/)
    await expect(expectNoLeak(() => {}, { duration: 5 })).rejects.toThrow(/no option "duration".*durationMs/)
    await expect(expectNoLeak(() => {}, { durationMs: '5s' })).rejects.toThrow(/must be a number/)
    await expect(expectNoLeak((n) => n === 2 && Promise.reject(new Error('its own')))).rejects.toThrow('its own')
  })
})
