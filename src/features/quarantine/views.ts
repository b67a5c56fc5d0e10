// How the quarantine commands look.
import { count, formatDuration } from '../../base/text.js'
import { table } from '../../cli/output.js'
import type { BisectReport } from './bisect.js'
import type { Quarantine } from './commands.js'

export function quarantineLines({ names, queues, movedBack, warnings }: Quarantine): string[] {
  const used = queues.filter(({ waiting, workedBy }) => waiting > 0 || workedBy.length > 0)
  return [
    names.length > 0 ? `In quarantine: ${names.join(', ')}` : 'No job name is in quarantine.',
    ...(movedBack > 0 ? [`Moved ${count(movedBack, 'job')} back.`] : []),
    ...(used.length > 0
      ? table(used, {
          Queue: (one) => one.queue,
          Jobs: (one) => one.waiting,
          'Worked by': (one) => one.workedBy.join(', ') || 'nobody',
        })
      : []),
    ...warnings.map((warning) => `Warning: ${warning}`),
  ]
}

export function bisectLines({
  culprit,
  round,
  candidates = [],
  testing = [],
  roundsLeft = 0,
  since = 0,
  warnings,
}: BisectReport): string[] {
  const lines = culprit
    ? [`The leak is in "${culprit}". It stays in quarantine until you run jobs:quarantine:remove.`]
    : round
      ? [
          `Round ${round}, begun ${formatDuration(Date.now() - since)} ago: ${count(candidates.length, 'name')} and at most ${count(roundsLeft, 'round')} left.`,
          `In quarantine: ${testing.join(', ')}`,
          'Let both sides work until jobs:memory shows which one grows. Then run one of:',
          '  jobs:quarantine:bisect quarantine   if the quarantine dyno grows',
          '  jobs:quarantine:bisect main         if the others do',
        ]
      : ['No search is under way. Begin one with: jobs:quarantine:bisect start']
  return [...lines, ...warnings.map((warning) => `Warning: ${warning}`)]
}
