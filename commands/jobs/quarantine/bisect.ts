import { Args } from '@oclif/core'
import { FleetCommand } from '../../../src/cli/command.js'
import { json } from '../../../src/cli/flags.js'
import { type BisectStep, bisect } from '../../../src/features/quarantine/bisect.js'
import { bisectLines } from '../../../src/features/quarantine/views.js'

export default class QuarantineBisect extends FleetCommand {
  static override description = `find a native leak by halving the job names

Each round puts half of the remaining names in quarantine. You say which side still grows.`
  static override examples = [
    '<%= config.bin %> <%= command.id %> start',
    '<%= config.bin %> <%= command.id %> quarantine',
    '<%= config.bin %> <%= command.id %> main',
    '<%= config.bin %> <%= command.id %> reset',
  ]
  static override strict = false
  static override args = {
    step: Args.string({
      description: 'start (with job names, or from the history), the side that grows, or reset',
      options: ['status', 'start', 'quarantine', 'main', 'reset'],
      default: 'status',
    }),
  }
  static override flags = { json }

  async run(): Promise<void> {
    const { args, argv, flags } = await this.parse(QuarantineBisect)
    const report = await bisect(await this.fleet(flags), args.step as BisectStep, argv.slice(1) as string[])
    this.print(flags.json, report, () => bisectLines(report))
  }
}
