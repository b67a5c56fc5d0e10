import { FleetCommand } from '../../../src/cli/command.js'
import { json } from '../../../src/cli/flags.js'
import { quarantineReport } from '../../../src/features/quarantine/commands.js'
import { quarantineLines } from '../../../src/features/quarantine/views.js'

export default class Quarantine extends FleetCommand {
  static override description = 'list the job names that go to the quarantine queue'
  static override examples = ['<%= config.bin %> <%= command.id %>']
  static override flags = { json }

  async run(): Promise<void> {
    const { flags } = await this.parse(Quarantine)
    const report = await quarantineReport(await this.fleet(flags))
    this.print(flags.json, report, () => quarantineLines(report))
  }
}
