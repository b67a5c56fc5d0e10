import { defineConfig } from 'vitest/config'

import { SlowestFirst } from './test/support/slowest-first.mts'

const TWINS = 'test/twins.test.ts'

export default defineConfig(({ mode }) => ({
  test: {
    ...(mode === 'twins' ? { include: [TWINS] } : { include: ['test/**/*.test.ts'], exclude: [TWINS] }),
    globalSetup: 'test/support/optional.ts',
    reporters: ['default', './test/support/totals.ts'],
    // Scenarios mostly wait on real processes, so a few run side by side.
    sequence: { sequencer: SlowestFirst },
    maxWorkers: 3,
    maxConcurrency: 3,
    testTimeout: 120_000,
    hookTimeout: 120_000,
    expect: { poll: { timeout: 60_000, interval: 25 } },
  },
}))
