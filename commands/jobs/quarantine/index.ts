import { FleetCommand } from '../../../src/cli/command.js'
import { json } from '../../../src/cli/flags.js'
import { quarantineLines } from '../../../src/cli/memory-views.js'
import { quarantine } from '../../../src/control/jobs/quarantine.js'

export default class Quarantine extends FleetCommand {
  static override description = 'list the job names that go to the quarantine queue'
  static override examples = ['<%= config.bin %> <%= command.id %>']
  static override flags = { json }

  async run(): Promise<void> {
    const { flags } = await this.parse(Quarantine)
    const report = await quarantine(await this.fleet(flags))
    this.print(flags.json, report, () => quarantineLines(report))
  }
}
