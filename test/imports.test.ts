// The rules in .dependency-cruiser.cjs and scripts/intrusion.grit, tried on trees that break them.
import { spawnSync } from 'node:child_process'
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'

const ROOT = join(__dirname, '..')

function treeOf(files) {
  const folder = mkdtempSync(join(tmpdir(), 'heroku-jobs-imports-'))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'))
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true })
    writeFileSync(join(folder, name), text)
  }
  return folder
}

test('the linter refuses a circle of types, an import against the table, a folder with no row, and the inspector', () => {
  const folder = treeOf({
    'src/base/time.ts': "import 'node:fs'",
    'src/redis/a.ts':
      "import type { B } from './b.js'; import '../base/time.js'; import 'ioredis'; export type A = B[]",
    'src/redis/b.ts': "import type { A } from './a.js'; export type B = { a: A }",
    'src/core/lazy.ts': "export const load = () => require('../features/drill/step.js')",
    'src/features/drill/step.ts': "export const load = () => import('../leaks/a.js')",
    'src/operator/act.ts': "import '../redis/a.js'",
    'src/machine/gauge.ts': "import 'ioredis'",
    'src/utils/new.ts': "import '../base/time.js'",
    'src/intrusion/v8.ts': "import 'node:inspector'",
    'src/features/leaks/a.ts': "export const load = () => require('inspector')",
    'src/features/leaks/b.ts': "import 'node:inspector/promises'",
    'src/features/leaks/c.ts': "import '../../intrusion/v8.js'",
  })
  const words = ['src', '--config', join(ROOT, '.dependency-cruiser.cjs'), '--output-type', 'json']
  const { stdout } = spawnSync('node_modules/.bin/depcruise', words, { cwd: folder, encoding: 'utf8' })
  const found = JSON.parse(stdout).summary.violations.map(({ from, rule }) => `${rule.severity} ${from}: ${rule.name}`)
  expect(found.sort()).toEqual(
    [
      'error src/redis/a.ts: circle of imports',
      'error src/features/leaks/a.ts: the inspector outside src/intrusion',
      'error src/features/leaks/b.ts: the inspector outside src/intrusion',
      'error src/features/leaks/c.ts: a way past the gate',
      'error src/machine/gauge.ts: what machine may import',
      'error src/utils/new.ts: folder with no row in the table',
      'error src/core/lazy.ts: what core may import',
      'error src/features/drill/step.ts: what features/drill may import',
    ].sort(),
  )
})

test('the linter refuses a forced garbage collection and a patch of a global, outside src/intrusion', () => {
  const uses = [
    'gc()',
    'globalThis.gc?.()',
    "global['gc']()",
    'export const { gc: collect } = globalThis',
    "import { setFlagsFromString as set } from 'node:v8'; set('--expose-gc')",
    "require('node:v8').setFlagsFromString('--expose-gc')",
    "import vm from 'node:vm'; vm.measureMemory()",
    'Buffer.from = Buffer.alloc',
  ]
  const refused = uses.map((_, index) => `src/features/leaks/${index}.ts`)
  const folder = treeOf({
    ...Object.fromEntries(
      ['biome.json', 'scripts/intrusion.grit', '.gitignore'].map((name) => [name, readFileSync(join(ROOT, name))]),
    ),
    ...Object.fromEntries(refused.map((name, index) => [name, uses[index]])),
    'src/intrusion/v8.ts': 'gc()',
    'src/machine/heap.ts': "export const entryTypes = ['gc']",
  })
  const words = ['lint', '--reporter=github', '--max-diagnostics=none']
  const { stdout } = spawnSync('node_modules/.bin/biome', words, { cwd: folder, encoding: 'utf8' })
  const files = [...stdout.matchAll(/^::error title=plugin,file=[^,]*?(src\/[^,]+),/gm)].map(([, file]) => file)
  expect([...new Set(files)].sort()).toEqual(refused)
})
