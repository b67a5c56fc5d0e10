import { Args } from '@oclif/core'
import { FleetCommand } from '../../src/cli/command.js'
import { json } from '../../src/cli/flags.js'
import { sizeReport } from '../../src/features/throttle/size.js'
import { sizeLines } from '../../src/features/throttle/views.js'

export default class SizeCommand extends FleetCommand {
  static override description = "show each job's peak memory, and how many fit at once on each dyno size"
  static override examples = [
    '<%= config.bin %> <%= command.id %>',
    '<%= config.bin %> <%= command.id %> worker',
    '<%= config.bin %> <%= command.id %> --json',
  ]
  static override args = { type: Args.string({ description: 'a process type, such as worker' }) }
  static override flags = { json }

  async run(): Promise<void> {
    const { args, flags } = await this.parse(SizeCommand)
    const types = await sizeReport(await this.fleet(flags), args.type)
    this.print(flags.json, types, () => sizeLines(types))
  }
}
