import { formatDuration } from '../../src/base/text.js'
import { FleetCommand } from '../../src/cli/command.js'
import { duration, json, optionalPatterns } from '../../src/cli/flags.js'
import { leakLines } from '../../src/cli/memory-views.js'
import { leakReport, watchForLeaks } from '../../src/control/diagnosis/leaks.js'

export default class Leaks extends FleetCommand {
  static override description = 'rank jobs by the memory that they keep, with the line that keeps it'
  static override examples = ['<%= config.bin %> <%= command.id %>', '<%= config.bin %> <%= command.id %> --watch 5m']
  static override strict = false
  static override args = optionalPatterns
  static override flags = {
    watch: duration({
      description: 'first have the workers collect garbage often, for this long',
      helpValue: 'DURATION',
    }),
    json,
  }

  async run(): Promise<void> {
    const { argv, flags } = await this.parse(Leaks)
    const fleet = await this.fleet(flags)
    if (flags.watch) {
      this.progress.say(`Watching for ${formatDuration(flags.watch)}. Ctrl-C reports at once.`)
      await watchForLeaks(fleet, argv as string[], flags.watch, this.interruption())
    }
    const report = await leakReport(fleet, argv as string[], Boolean(flags.watch))
    this.print(flags.json, report, () => leakLines(report))
  }
}
