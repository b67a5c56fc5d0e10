import { Flags } from '@oclif/core'
import { FleetCommand } from '../../src/cli/command.js'
import { confirm, dryRun, json, limit, uptime } from '../../src/cli/flags.js'
import { planSetup } from '../../src/operator/doctor/setup.js'
import { expiryInWords } from '../../src/operator/doctor/token.js'

export default class Setup extends FleetCommand {
  static override description = `give the app what it needs to restart its own dynos

It makes a token, turns on dyno metadata and sets config vars, after showing its plan. It refuses a token that would expire within 30 days. Setting config vars restarts the app.`
  static override examples = [
    '<%= config.bin %> <%= command.id %>',
    '<%= config.bin %> <%= command.id %> --max-rss 450MB --drain https://example.com/logs',
  ]
  static override flags = {
    'max-rss': limit({ description: 'the memory limit (default: as it is, else 85%)', helpValue: 'SIZE' }),
    'max-uptime': uptime({
      description: "restart each dyno gracefully at this age, before Heroku's daily cycle: 23h, or off",
      helpValue: 'DURATION',
    }),
    drain: Flags.string({ description: 'add a log drain to the receiver at this URL', helpValue: 'URL' }),
    confirm,
    'dry-run': dryRun,
    json,
  }

  async run(): Promise<void> {
    const { flags } = await this.parse(Setup)
    const app = await this.heroku(flags)
    const plan = await planSetup(app, {
      maxRss: flags['max-rss']?.text,
      maxUptime: flags['max-uptime'],
      drain: flags.drain,
    })
    const { steps, restartsApp, offers } = plan
    const isApplied = steps.length > 0 && !flags['dry-run']
    const warning = restartsApp ? `This restarts every dyno of ${app.name}.` : `This changes ${app.name}.`
    for (const step of steps) this.progress.say(`- ${step}`)
    for (const offer of offers) this.progress.say(offer)
    if (steps.length > 0) this.progress.say(warning)
    const leftMs = isApplied ? await this.confirm(flags.confirm).then(plan.apply) : plan.tokenLeftMs
    const expiry = leftMs === undefined ? [] : [`The app's token ${expiryInWords(leftMs)}.`]
    const tokenExpiresAt = leftMs && (Number.isFinite(leftMs) ? new Date(Date.now() + leftMs) : null)
    const result = isApplied
      ? 'Done. Once the dynos are up, check with jobs:doctor, then jobs:drill.'
      : steps.length > 0
        ? 'Nothing was changed.'
        : 'All is in place.'
    this.print(flags.json, { steps, restartsApp, applied: isApplied, tokenExpiresAt }, () => [...expiry, result])
  }
}
