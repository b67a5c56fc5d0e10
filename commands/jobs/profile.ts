import { Args, Flags } from '@oclif/core'
import { formatDuration } from '../../src/base/text.js'
import { FleetCommand } from '../../src/cli/command.js'
import { duration, json } from '../../src/cli/flags.js'
import { profileDyno } from '../../src/features/leaks/commands/profile.js'
import { profileLines } from '../../src/features/leaks/commands/views.js'

export default class Profile extends FleetCommand {
  static override description = `find the functions that hold a dyno's memory

It runs V8's sampling heap profiler, and follows buffers too. Source lines follow your source maps.`
  static override examples = ['<%= config.bin %> <%= command.id %> worker.1 --duration 2m']
  static override args = { dyno: Args.string({ description: 'one dyno', required: true }) }
  static override flags = {
    duration: duration({
      description: 'how long to sample; 30m at most',
      default: 30_000,
      defaultHelp: async () => '30',
      helpValue: 'DURATION',
    }),
    pid: Flags.integer({ description: 'the process (default: the largest)' }),
    output: Flags.string({ char: 'o', description: 'where to save the .heapprofile', helpValue: 'FILE' }),
    json,
  }

  async run(): Promise<void> {
    const { args, flags } = await this.parse(Profile)
    const fleet = await this.fleet(flags)
    this.progress.say(`Sampling for ${formatDuration(flags.duration)}.`)
    const saved = await profileDyno(fleet, args.dyno, {
      durationMs: flags.duration,
      pid: flags.pid,
      file: flags.output,
    })
    this.print(flags.json, saved, () => profileLines(saved.holders, saved.file))
  }
}
