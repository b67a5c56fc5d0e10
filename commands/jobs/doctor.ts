import { Flags } from '@oclif/core'
import { FleetCommand } from '../../src/cli/command.js'
import { platformOfTarget } from '../../src/cli/connect.js'
import { json } from '../../src/cli/flags.js'
import { doctorLines } from '../../src/cli/process-views.js'
import { notifyCheck } from '../../src/features/notices/doctor.js'
import { diagnose } from '../../src/operator/doctor/doctor.js'

export default class Doctor extends FleetCommand {
  static override description = 'check the platform, the token, Redis, memory limits, workers and queues'
  static override examples = ['<%= config.bin %> <%= command.id %>', '<%= config.bin %> <%= command.id %> --notify']
  static override flags = {
    notify: Flags.boolean({ description: 'also send a test message to JOBS_NOTIFY_URL' }),
    json,
  }

  async run(): Promise<void> {
    const { flags } = await this.parse(Doctor)
    const target = await this.target(flags)
    const platform = platformOfTarget(target)
    const found = await diagnose({ ...target, platform, connect: () => this.fleet(flags) })
    if (flags.notify)
      found.push(await notifyCheck(target.heroku?.name, target.variables, this.advice ?? platform.advice))
    const { inLocalWords } = this
    const checks = found.map((one) => ({
      ...one,
      detail: inLocalWords(one.detail),
      fix: one.fix && inLocalWords(one.fix),
    }))
    this.print(flags.json, checks, () => doctorLines(checks))
    if (checks.some(({ status }) => status === 'fault')) this.fail()
  }
}
