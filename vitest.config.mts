import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'

import { SlowestFirst } from './test/support/slowest-first.mts'

/** A file such as `name.hosted.test.ts` runs with that suite's own command, which keeps `npm test` short. */
const APART = ['hosted', 'dashboard', 'leaks', 'twins', 'installs', 'compat']
const filesOf = (suite) => `test/**/*.${suite}.test.ts`

/**
 * On a busy machine a watch collects garbage less often, and the dashboard disables its buttons when its server is
 * slow to answer.
 */
const FILES_AT_ONCE = { leaks: 2, dashboard: 1 }

export default defineConfig(({ mode }) => ({
  // Tests get the build of what they import from src/, since only there can it `require` a part when that is needed.
  resolve: { alias: [{ find: /^(\.\.\/)+src\//, replacement: fileURLToPath(new URL('dist/src/', import.meta.url)) }] },
  test: {
    server: { deps: { external: [/\/dist\/src\//] } },
    ...(APART.includes(mode)
      ? { include: [filesOf(mode)], exclude: process.env.JOBS_TEST_ALL ? [] : ['**/*.all.*.test.ts'] }
      : { include: ['test/**/*.test.ts'], exclude: APART.map(filesOf) }),
    globalSetup: 'test/support/optional.ts',
    reporters: ['default', './test/support/totals.ts'],
    // Scenarios mostly wait on real processes, so a few run side by side.
    sequence: { sequencer: SlowestFirst },
    maxWorkers: FILES_AT_ONCE[mode] ?? 3,
    // Each test has a world of its own, so files can share what they import.
    isolate: false,
    maxConcurrency: 3,
    testTimeout: 120_000,
    // A hook may install the package while other tests run.
    hookTimeout: 300_000,
    expect: { poll: { timeout: 60_000, interval: 25 } },
  },
}))
