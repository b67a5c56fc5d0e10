import { Args } from '@oclif/core'
import { FleetCommand } from '../../../src/cli/command.js'
import { json } from '../../../src/cli/flags.js'
import { quarantineReport } from '../../../src/features/quarantine/commands.js'
import { quarantineLines } from '../../../src/features/quarantine/views.js'

export default class QuarantineRemove extends FleetCommand {
  static override description = `send jobs of these names to their own queue again

If the quarantine queue has no worker, the jobs that wait there are moved back.`
  static override examples = ['<%= config.bin %> <%= command.id %> resize-image']
  static override strict = false
  static override args = { name: Args.string({ description: 'a job name; several may be given', required: true }) }
  static override flags = { json }

  async run(): Promise<void> {
    const { argv, flags } = await this.parse(QuarantineRemove)
    const report = await quarantineReport(await this.fleet(flags), { remove: argv as string[] })
    this.print(flags.json, report, () => quarantineLines(report))
  }
}
