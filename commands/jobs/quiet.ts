import { Flags } from '@oclif/core'
import { FleetCommand } from '../../src/cli/command.js'
import { dryRun, json, patterns, span, timeout } from '../../src/cli/flags.js'
import { quiet } from '../../src/operator/dynos/quiet.js'

export default class Quiet extends FleetCommand {
  static override description = `stop taking jobs, and wait until the running ones finish

The dynos stay quiet until jobs:resume, their next restart or the end of --for. A web dyno goes on serving.`
  static override examples = [
    '<%= config.bin %> <%= command.id %> worker.1',
    "<%= config.bin %> <%= command.id %> 'worker.*' --for 15m",
  ]
  static override strict = false
  static override args = patterns
  static override flags = {
    timeout,
    for: span({ description: 'go back to work after this long, as in 15m', helpValue: 'DURATION' }),
    wait: Flags.boolean({ description: 'wait until no job runs', default: true, allowNo: true }),
    force: Flags.boolean({ description: 'skip dynos that have no guard' }),
    'dry-run': dryRun,
    json,
  }

  async run(): Promise<void> {
    const { argv, flags } = await this.parse(Quiet)
    const options = { ...this.waiting(flags), wait: flags.wait, forMs: flags.for }
    this.printOutcomes(flags.json, await quiet(await this.fleet(flags), argv as string[], options))
  }
}
