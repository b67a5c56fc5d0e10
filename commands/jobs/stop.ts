import { Flags } from '@oclif/core'
import { isSurelyOneOff } from '../../src/base/dyno-name.js'
import { FleetCommand } from '../../src/cli/command.js'
import { dryRun, force, json, patterns, timeout } from '../../src/cli/flags.js'
import { stop } from '../../src/operator/dynos/stop.js'
import { adviceFor } from '../../src/operator/fleet.js'

export default class Stop extends FleetCommand {
  static override description = `let running jobs finish, then stop the dynos

Heroku starts a stopped dyno again if its process type is scaled up. To keep a whole type down, pass --scale-down.`
  static override examples = [
    "<%= config.bin %> <%= command.id %> 'worker.*'",
    '<%= config.bin %> <%= command.id %> worker --scale-down',
  ]
  static override strict = false
  static override args = patterns
  static override flags = {
    timeout,
    force,
    'scale-down': Flags.boolean({ description: 'scale the process type to 0, so that it stays down' }),
    'dry-run': dryRun,
    json,
  }

  async run(): Promise<void> {
    const { argv, flags } = await this.parse(Stop)
    const options = { ...this.waiting(flags), scaleDown: flags['scale-down'] }
    const fleet = await this.fleet(flags)
    const outcomes = await stop(fleet, argv as string[], options)
    this.printOutcomes(flags.json, outcomes)
    if (
      outcomes.some(({ dyno, outcome }) => (outcome === 'stopped' || outcome === 'would stop') && !isSurelyOneOff(dyno))
    ) {
      const how = fleet.heroku ? ' To keep a process type down, pass --scale-down.' : ''
      this.progress.say(adviceFor(fleet).afterStop + how)
    }
  }
}
