import { FleetCommand } from '../../src/cli/command.js'
import { json } from '../../src/cli/flags.js'
import { doctorLines } from '../../src/cli/process-views.js'
import { diagnose } from '../../src/control/diagnosis/doctor.js'

export default class Doctor extends FleetCommand {
  static override description = 'check the token, Redis, quota, limits and heartbeats'
  static override examples = ['<%= config.bin %> <%= command.id %>']
  static override flags = { json }

  async run(): Promise<void> {
    const { flags } = await this.parse(Doctor)
    const { heroku, variables } = await this.target(flags)
    const checks = await diagnose(heroku, variables, () => this.fleet(flags))
    this.print(flags.json, checks, () => doctorLines(checks))
    if (checks.some(({ status }) => status === 'fault')) this.fail()
  }
}
