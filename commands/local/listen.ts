import { Flags } from '@oclif/core'
import { BaseCommand } from '../../src/cli/command.js'
import { listen, tryAlert } from '../../src/log-receiver/listen.js'

export default class Listen extends BaseCommand {
  static override description = `receive log drains and alerts, and restart dynos that log R14 or R15

It needs JOBS_LOG_SECRET and REDIS_URL.`
  static override examples = [
    '<%= config.bin %> <%= command.id %>',
    '<%= config.bin %> <%= command.id %> --test worker.1',
  ]
  static override flags = {
    port: Flags.integer({ description: 'port to listen on (default: PORT)', min: 0, max: 65535 }),
    host: Flags.string({ description: 'address to listen on (default: all)' }),
    test: Flags.string({
      description: 'send an R14 for this dyno through the receiver, which restarts it',
      helpValue: 'DYNO',
    }),
  }

  async run(): Promise<void> {
    const { flags } = await this.parse(Listen)
    if (flags.test === undefined)
      return listen(flags, this.interruption(), (port) =>
        this.log(`Listening on port ${port}, at /drain and /webhook.`),
      )
    const { answer, hasActed } = await tryAlert(flags.test)
    this.log(answer)
    if (!hasActed) this.fail()
  }
}
