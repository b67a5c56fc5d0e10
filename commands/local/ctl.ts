import { Args } from '@oclif/core'
import { BaseCommand } from '../../src/cli/command.js'
import { quietByPidfile, stopByPidfile } from '../../src/features/pidfile/ctl.js'

export default class Ctl extends BaseCommand {
  static override description = `quiet or stop the process in a pidfile

stop sends SIGTERM, and SIGKILL after the timeout.`
  static override examples = [
    '<%= config.bin %> <%= command.id %> quiet tmp/worker.pid',
    '<%= config.bin %> <%= command.id %> stop tmp/worker.pid 60',
  ]
  static override args = {
    action: Args.string({ description: 'quiet or stop', options: ['quiet', 'stop'], required: true }),
    pidfile: Args.string({ description: 'the file that JOBS_PIDFILE names', required: true }),
    seconds: Args.integer({ description: 'time until SIGKILL', default: 30, min: 0 }),
  }

  async run(): Promise<void> {
    const { args } = await this.parse(Ctl)
    if (args.action === 'quiet') return this.log(`Told process ${quietByPidfile(args.pidfile)} to go quiet.`)
    const { pid, wasKilled } = await stopByPidfile(args.pidfile, args.seconds * 1000)
    this.log(
      wasKilled ? `Process ${pid} did not end in ${args.seconds} s, and was killed.` : `Process ${pid} has stopped.`,
    )
    if (wasKilled) this.fail()
  }
}
