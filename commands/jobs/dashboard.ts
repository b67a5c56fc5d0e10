import { Flags } from '@oclif/core'
import { FleetCommand } from '../../src/cli/command.js'
import { openBrowser, serveDashboard } from '../../src/dashboard/server.js'

export default class Dashboard extends FleetCommand {
  static override description = 'open a live dashboard of queues and workers on localhost'
  static override examples = [
    '<%= config.bin %> <%= command.id %>',
    '<%= config.bin %> <%= command.id %> --port 7434 --no-open',
  ]
  static override flags = {
    port: Flags.integer({ description: 'port on 127.0.0.1 (default: a free one)', min: 0, max: 65535 }),
    open: Flags.boolean({ description: 'open it in the browser', default: true, allowNo: true }),
  }

  async run(): Promise<void> {
    const { flags } = await this.parse(Dashboard)
    const { url, closed } = await serveDashboard(await this.fleet(flags), flags.port ?? 0, this.interruption())
    this.log(url)
    this.progress.say('Anyone on this machine who has that URL can control the fleet. Ctrl-C ends it.')
    if (flags.open && process.stdout.isTTY) openBrowser(url)
    await closed
  }
}
