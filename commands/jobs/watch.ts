import { Flags } from '@oclif/core'
import { UsageError } from '../../src/base/text.js'
import { FleetCommand } from '../../src/cli/command.js'
import { limit } from '../../src/cli/flags.js'
import { timeOf } from '../../src/cli/output.js'
import { watchLogs } from '../../src/log-receiver/watch.js'
import { readSettings } from '../../src/settings/read.js'

export default class Watch extends FleetCommand {
  static override description = `restart dynos that log R14 or R15, for as long as this runs

It follows the app's logs, so there is nothing to deploy.`
  static override examples = [
    '<%= config.bin %> <%= command.id %> --dry-run',
    '<%= config.bin %> <%= command.id %> --max-rss 900MB --unguarded clock',
  ]
  static override flags = {
    'max-rss': limit({
      description: 'also restart a Sidekiq whose heartbeat shows more than this size',
      helpValue: 'SIZE',
    }),
    threshold: limit({
      description: 'with log-runtime-metrics on, act at this size or share of the quota',
      helpValue: 'SIZE',
    }),
    unguarded: Flags.string({
      description: 'a process type to restart though it has no guard',
      multiple: true,
      helpValue: 'TYPE',
    }),
    'dry-run': Flags.boolean({ description: 'say what it would restart, and do nothing' }),
  }

  async run(): Promise<void> {
    const { flags } = await this.parse(Watch)
    const sidekiqLimit = flags['max-rss']?.limit
    if (sidekiqLimit && !('bytes' in sidekiqLimit))
      throw new UsageError('--max-rss takes a size, such as 900MB: a heartbeat has no quota.')
    const fleet = await this.fleet(flags)
    const options = {
      logThreshold: flags.threshold?.text,
      restartUnguarded: flags.unguarded,
      dryRun: flags['dry-run'] || undefined,
    }
    await watchLogs(fleet, {
      settings: readSettings(options, fleet.variables).settings,
      sidekiqLimitBytes: sidekiqLimit?.bytes,
      signal: this.interruption(),
      print: (message) => this.print(false, undefined, () => [`${timeOf(Date.now())}  ${message}`]),
    })
  }
}
