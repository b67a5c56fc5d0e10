import { FleetCommand } from '../../src/cli/command.js'
import { json, patterns } from '../../src/cli/flags.js'
import { dumpLines } from '../../src/cli/process-views.js'
import { dumpRows } from '../../src/operator/dynos/ps.js'

export default class Dump extends FleetCommand {
  static override description = 'show each running job with its age, and the stack of one that blocks'
  static override examples = ['<%= config.bin %> <%= command.id %> worker.1']
  static override strict = false
  static override args = patterns
  static override flags = { json }

  async run(): Promise<void> {
    const { argv, flags } = await this.parse(Dump)
    const rows = await dumpRows(await this.fleet(flags), argv as string[])
    this.print(flags.json, rows, () => dumpLines(rows))
    if (rows.every((row) => !row.jobs) || rows.some((row) => row.isSilent)) this.fail()
  }
}
