import { FleetCommand } from '../../src/cli/command.js'
import { dryRun, json, patterns } from '../../src/cli/flags.js'
import { resume } from '../../src/operator/dynos/quiet.js'

export default class Resume extends FleetCommand {
  static override description = `take jobs again after jobs:quiet

Sidekiq cannot resume, so a quiet Sidekiq dyno is restarted.`
  static override examples = ["<%= config.bin %> <%= command.id %> 'worker.*'"]
  static override strict = false
  static override args = patterns
  static override flags = { 'dry-run': dryRun, json }

  async run(): Promise<void> {
    const { argv, flags } = await this.parse(Resume)
    this.printOutcomes(
      flags.json,
      await resume(await this.fleet(flags), argv as string[], { dryRun: flags['dry-run'] }),
    )
  }
}
