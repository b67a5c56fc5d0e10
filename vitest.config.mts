import { defineConfig } from 'vitest/config'

import { SlowestFirst } from './test/support/slowest-first.mts'

/** Suites with a command of their own, which keeps `npm test` short. */
const APART = {
  hosted: 'test/hosted/*.test.ts',
  dashboard: 'test/dashboard/*.test.ts',
  leaks: 'test/leaks/*.test.ts',
  twins: 'test/{twins/*,conformance}.test.ts',
  installs: 'test/{package,earlier-releases}.test.ts',
  compat: 'test/compat/*.test.ts',
}

/**
 * On a busy machine a watch collects garbage less often, and the dashboard disables its buttons when its server is
 * slow to answer.
 */
const FILES_AT_ONCE = { leaks: 2, dashboard: 1 }

export default defineConfig(({ mode }) => ({
  test: {
    ...(APART[mode]
      ? { include: [APART[mode]], exclude: process.env.JOBS_TEST_ALL ? [] : ['**/*.all.test.ts'] }
      : { include: ['test/**/*.test.ts'], exclude: Object.values(APART) }),
    globalSetup: 'test/support/optional.ts',
    reporters: ['default', './test/support/totals.ts'],
    // Scenarios mostly wait on real processes, so a few run side by side.
    sequence: { sequencer: SlowestFirst },
    maxWorkers: FILES_AT_ONCE[mode] ?? 3,
    // Each test has a world of its own, so files can share what they import.
    isolate: false,
    maxConcurrency: 3,
    testTimeout: 120_000,
    // A hook may build an earlier release while other tests run.
    hookTimeout: 300_000,
    expect: { poll: { timeout: 60_000, interval: 25 } },
  },
}))
