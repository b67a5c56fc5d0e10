import { Flags } from '@oclif/core'
import { FleetCommand } from '../../src/cli/command.js'
import { dryRun, force, json, patterns, timeout } from '../../src/cli/flags.js'
import { rollingRestart } from '../../src/operator/dynos/rolling-restart.js'

export default class Restart extends FleetCommand {
  static override description = `restart dynos one after another, letting running jobs finish

The next dyno goes when the last one's replacement has reported in. If one does not within --timeout, the command stops.`
  static override examples = [
    '<%= config.bin %> <%= command.id %> worker',
    '<%= config.bin %> <%= command.id %> worker --batch 3',
  ]
  static override strict = false
  static override args = patterns
  static override flags = {
    batch: Flags.integer({ description: 'dynos to restart at once', default: 1, min: 1 }),
    timeout,
    force,
    'dry-run': dryRun,
    json,
  }

  async run(): Promise<void> {
    const { argv, flags } = await this.parse(Restart)
    const options = { ...this.waiting(flags), batch: flags.batch }
    this.printOutcomes(flags.json, await rollingRestart(await this.fleet(flags), argv as string[], options))
  }
}
