import { Flags } from '@oclif/core'
import { isReleaseDyno } from '../../src/base/dyno-name.js'
import { refuseCommandAsPattern, runCommand, splitAtDashes } from '../../src/cli/child-command.js'
import { FleetCommand } from '../../src/cli/command.js'
import { dryRun, duration, patterns, timeout } from '../../src/cli/flags.js'
import { hold } from '../../src/operator/dynos/hold.js'
import { readSettings } from '../../src/settings/read.js'

export default class Hold extends FleetCommand {
  static override description = `drain the dynos, and run the command after -- while they take no jobs

It exits with the command's code. After a failure the dynos go back to work. After a success they stay quiet for the deploy's restart. Dynos that boot meanwhile start quiet. Sidekiq cannot resume, so it is left working.`
  static override examples = [
    '<%= config.bin %> <%= command.id %> worker -- npm run migrate',
    "<%= config.bin %> <%= command.id %> 'worker.*' -- git push heroku main",
  ]
  static override strict = false
  static override args = patterns
  static override flags = {
    timeout,
    for: duration({
      description: 'longest that the dynos stay quiet after a success: by default 2m, or 30m in a Private Space',
      helpValue: 'DURATION',
    }),
    force: Flags.boolean({ description: 'run the command even if dynos cannot be drained, or jobs outlast --timeout' }),
    strict: Flags.boolean({
      description: 'in a release dyno, also fail if dynos cannot be reached',
      exclusive: ['force'],
    }),
    'dry-run': dryRun,
    json: Flags.boolean({ description: "print JSON, and send the command's output to stderr" }),
  }

  async run(): Promise<void> {
    const { own, words } = splitAtDashes(this.argv)
    const { argv, flags } = await this.parse(Hold, own)
    if (words.length === 0) refuseCommandAsPattern(argv as string[])
    const { dyno, dynoId } = readSettings().settings
    const say = (message: string): void => this.progress.say(message)
    const { code, outcomes } = await hold(() => this.fleet(flags), argv as string[], {
      ...this.waiting(flags),
      isLenient: flags.force || (isReleaseDyno(dyno) && !flags.strict),
      force: flags.force,
      forMs: flags.for,
      own: dyno,
      lacksDynoId: isReleaseDyno(dyno) && dynoId === undefined,
      say,
      command: () => runCommand(words, flags.json, say),
    })
    if (flags.json || outcomes.length > 0) this.printOutcomes(flags.json, outcomes)
    if (code !== undefined) process.exitCode = code
    else if (!flags['dry-run']) this.fail()
  }
}
