import { FleetCommand } from '../../src/cli/command.js'
import { json, optionalPatterns } from '../../src/cli/flags.js'
import { psLines } from '../../src/cli/process-views.js'
import { processRows } from '../../src/operator/dynos/ps.js'

export default class Ps extends FleetCommand {
  static override description = 'list each process with its state, memory and running jobs'
  static override examples = [
    '<%= config.bin %> <%= command.id %>',
    '<%= config.bin %> <%= command.id %> worker --json',
  ]
  static override strict = false
  static override args = optionalPatterns
  static override flags = { json }

  async run(): Promise<void> {
    const { argv, flags } = await this.parse(Ps)
    const rows = await processRows(await this.fleet(flags), argv as string[])
    this.print(flags.json, rows, () => psLines(rows, this.inLocalWords))
  }
}
