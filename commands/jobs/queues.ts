import { Args } from '@oclif/core'
import { FleetCommand } from '../../src/cli/command.js'
import { json } from '../../src/cli/flags.js'
import { queueRows } from '../../src/features/queue-health/commands/queues.js'
import { queueLines } from '../../src/features/queue-health/commands/views.js'

export default class QueuesCommand extends FleetCommand {
  static override description = "show each queue's waiting jobs, latency and rates, and whether it is catching up"
  static override examples = [
    '<%= config.bin %> <%= command.id %>',
    '<%= config.bin %> <%= command.id %> mail',
    '<%= config.bin %> <%= command.id %> --json',
  ]
  static override args = { name: Args.string({ description: 'a queue to break down by job name, with run times' }) }
  static override flags = { json }

  async run(): Promise<void> {
    const { args, flags } = await this.parse(QueuesCommand)
    const rows = await queueRows(await this.fleet(flags), args.name)
    this.print(flags.json, rows, () => queueLines(rows))
  }
}
