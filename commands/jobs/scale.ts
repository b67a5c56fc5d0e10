import { Args } from '@oclif/core'
import { FleetCommand } from '../../src/cli/command.js'
import { dryRun, force, json, timeout } from '../../src/cli/flags.js'
import { scale } from '../../src/operator/dynos/scale.js'

export default class Scale extends FleetCommand {
  static override description = `drain the dynos that will go, then scale

Where it is not known which will go, as on Fir, the whole type is drained and those that stay are resumed. Scaling up just scales.`
  static override examples = [
    '<%= config.bin %> <%= command.id %> worker=2',
    '<%= config.bin %> <%= command.id %> worker=0 mail=3 --timeout 30m',
  ]
  static override strict = false
  static override args = {
    'type=n': Args.string({
      description: 'a process type and its number of dynos; several may be given',
      required: true,
    }),
  }
  static override flags = { timeout, force, 'dry-run': dryRun, json }

  async run(): Promise<void> {
    const { argv, flags } = await this.parse(Scale)
    const heroku = await this.heroku(flags)
    this.printOutcomes(flags.json, await scale(heroku, () => this.fleet(flags), argv as string[], this.waiting(flags)))
  }
}
