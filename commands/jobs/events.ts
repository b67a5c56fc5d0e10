import { Flags } from '@oclif/core'
import { FleetCommand } from '../../src/cli/command.js'
import { json, optionalPatterns } from '../../src/cli/flags.js'
import { table, timeOf } from '../../src/cli/output.js'
import { recentEvents } from '../../src/operator/events.js'

export default class Events extends FleetCommand {
  static override description = 'show recent restarts, deaths and orders, with their causes'
  static override examples = [
    '<%= config.bin %> <%= command.id %>',
    '<%= config.bin %> <%= command.id %> worker.1 --num 10',
  ]
  static override strict = false
  static override args = optionalPatterns
  static override flags = {
    num: Flags.integer({ char: 'n', description: 'events to show', default: 50, min: 1 }),
    json,
  }

  async run(): Promise<void> {
    const { argv, flags } = await this.parse(Events)
    const events = await recentEvents(await this.fleet(flags), argv as string[], flags.num)
    const lines = table(events, {
      Time: (one) => timeOf(one.at),
      ...(events.some(({ release }) => release) && { Release: (one: (typeof events)[number]) => one.release }),
      Event: (one) => one.kind,
      '': (one) => one.message,
    })
    this.print(flags.json, events, () => (events.length > 0 ? lines : ['No events yet.']))
  }
}
