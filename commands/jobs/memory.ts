import { FleetCommand } from '../../src/cli/command.js'
import { json, optionalPatterns } from '../../src/cli/flags.js'
import { memoryReport } from '../../src/features/leaks/commands/memory.js'
import { memoryLines } from '../../src/features/leaks/commands/views.js'

export default class Memory extends FleetCommand {
  static override description = 'plot memory over time, and tell a leak from bloat'
  static override examples = ['<%= config.bin %> <%= command.id %>', '<%= config.bin %> <%= command.id %> worker.1']
  static override strict = false
  static override args = optionalPatterns
  static override flags = { json }

  async run(): Promise<void> {
    const { argv, flags } = await this.parse(Memory)
    const reports = await memoryReport(await this.fleet(flags), argv as string[])
    this.print(flags.json, reports, () => memoryLines(reports))
  }
}
