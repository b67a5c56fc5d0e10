import { BaseSequencer } from 'vitest/node'

const SLOW = /\/(memory|(bullmq|other-queues|long-jobs)\.compat|releases\.all\.compat)\.test\.ts$/

/** The longest files start first, so that the run does not end with one of them alone. */
export class SlowestFirst extends BaseSequencer {
  async sort(files) {
    return (await super.sort(files)).sort((a, b) => SLOW.test(b.moduleId) - SLOW.test(a.moduleId))
  }
}
