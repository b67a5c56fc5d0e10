import { Flags } from '@oclif/core'
import { FleetCommand } from '../../src/cli/command.js'
import { json } from '../../src/cli/flags.js'
import { doctorLines } from '../../src/cli/process-views.js'
import { diagnose } from '../../src/control/diagnosis/doctor.js'
import { notifyCheck } from '../../src/control/diagnosis/notify-check.js'

export default class Doctor extends FleetCommand {
  static override description = 'check the token, Redis, quota, limits and heartbeats'
  static override examples = ['<%= config.bin %> <%= command.id %>', '<%= config.bin %> <%= command.id %> --notify']
  static override flags = {
    notify: Flags.boolean({ description: 'also send a test message to JOBS_NOTIFY_URL' }),
    json,
  }

  async run(): Promise<void> {
    const { flags } = await this.parse(Doctor)
    const { heroku, variables } = await this.target(flags)
    const checks = await diagnose(heroku, variables, () => this.fleet(flags))
    if (flags.notify) checks.push(await notifyCheck(heroku?.name, variables))
    this.print(flags.json, checks, () => doctorLines(checks))
    if (checks.some(({ status }) => status === 'fault')) this.fail()
  }
}
