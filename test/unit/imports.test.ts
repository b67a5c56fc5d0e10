// The rule in .dependency-cruiser.cjs, tried on a tree that breaks it.
import { spawnSync } from 'node:child_process'
import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'

const ROOT = join(__dirname, '../..')

test('the linter refuses a circle of types, an import against the table, and a folder with no row', () => {
  const folder = mkdtempSync(join(tmpdir(), 'heroku-jobs-imports-'))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'))
  const files = {
    'src/base/time.ts': "import 'node:fs'",
    'src/fleet/a.ts':
      "import type { B } from './b.js'; import '../base/time.js'; import 'ioredis'; export type A = B[]",
    'src/fleet/b.ts': "import type { A } from './a.js'; export type B = { a: A }",
    'src/worker/jobs/lazy.ts': "export const load = () => require('../restart/step.js')",
    'src/worker/restart/step.ts': "export const load = () => import('../../control/act.js')",
    'src/control/act.ts': "import '../fleet/a.js'",
    'src/memory/gauge.ts': "import 'ioredis'",
    'src/utils/new.ts': "import '../base/time.js'",
  }
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true })
    writeFileSync(join(folder, name), text)
  }
  const words = ['src', '--config', join(ROOT, '.dependency-cruiser.cjs'), '--output-type', 'json']
  const { stdout } = spawnSync('node_modules/.bin/depcruise', words, { cwd: folder, encoding: 'utf8' })
  const found = JSON.parse(stdout).summary.violations.map(({ from, rule }) => `${rule.severity} ${from}: ${rule.name}`)
  expect(found.sort()).toEqual([
    'error src/fleet/a.ts: circle of imports',
    'error src/memory/gauge.ts: what memory may import',
    'error src/utils/new.ts: folder with no row in the table',
    'error src/worker/jobs/lazy.ts: what worker/jobs may import',
    'error src/worker/restart/step.ts: what worker/restart may import',
  ])
})
