import { Flags } from '@oclif/core'
import { formatDuration } from '../../src/base/text.js'
import { FleetCommand } from '../../src/cli/command.js'
import { duration, json, optionalPatterns } from '../../src/cli/flags.js'
import { leakReport, watchForLeaks } from '../../src/features/leaks/commands/leaks.js'
import { releasesReport } from '../../src/features/leaks/commands/releases.js'
import { leakLines, releaseLines } from '../../src/features/leaks/commands/views.js'

export default class Leaks extends FleetCommand {
  static override description = 'rank jobs by the memory that they keep, with what holds it and where it was allocated'
  static override examples = [
    '<%= config.bin %> <%= command.id %>',
    '<%= config.bin %> <%= command.id %> --watch 5m',
    '<%= config.bin %> <%= command.id %> --by-release',
  ]
  static override strict = false
  static override args = optionalPatterns
  static override flags = {
    watch: duration({
      description: 'first have the workers look for leaks and their holders, for this long',
      helpValue: 'DURATION',
    }),
    release: Flags.string({
      description: 'show an earlier release, such as v41',
      helpValue: 'RELEASE',
      exclusive: ['watch', 'by-release'],
    }),
    'by-release': Flags.boolean({ description: 'show each suspect in every release of the last 30 days' }),
    json,
  }

  async run(): Promise<void> {
    const { argv, flags } = await this.parse(Leaks)
    const fleet = await this.fleet(flags)
    if (flags.watch) {
      this.progress.say(`Watching for ${formatDuration(flags.watch)}. Ctrl-C reports at once.`)
      await watchForLeaks(fleet, argv as string[], flags.watch, this.interruption())
    }
    const query = { afterWatch: Boolean(flags.watch), release: flags.release }
    if (flags['by-release']) {
      const report = await releasesReport(fleet, argv as string[], query)
      return this.print(flags.json, report, () => releaseLines(report))
    }
    const report = await leakReport(fleet, argv as string[], query)
    this.print(flags.json, report, () => leakLines(report))
  }
}
