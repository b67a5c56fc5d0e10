// The dashboard's memory charts and leaks.

import type { DashboardPart } from '../../dashboard/part.js'
import { freshHistories } from './commands/histories.js'
import { leakReportOf, watchForLeaks } from './commands/leaks.js'
import { memoryReportOf } from './commands/memory.js'
import { holdersInWords, suspectColumns, trendInWords, verdictInWords } from './commands/words.js'

const WATCH_MS = 60_000

export const LEAKS_PART = {
  reads: {
    async memory(fleet) {
      const histories = await freshHistories(fleet, [])
      const [dynos, leaks] = await Promise.all([memoryReportOf(fleet, histories), leakReportOf(fleet, histories)])
      const columns = Object.entries(suspectColumns(leaks))
      return {
        dynos: dynos.map((report) => ({ ...report, words: trendInWords(report.trend) })),
        leaks: {
          ...leaks,
          words: [verdictInWords(leaks), ...holdersInWords(leaks)].join(' '),
          rows: leaks.suspects.map((one) => ({
            name: one.name,
            cells: Object.fromEntries(columns.map(([title, cell]) => [title, cell(one)])),
          })),
        },
      }
    },
  },
  acts: {
    watch: (fleet, _, signal) =>
      watchForLeaks(fleet, [], WATCH_MS, signal).then(() => ({ ok: true, message: 'The watch is over.' })),
  },
} satisfies DashboardPart
