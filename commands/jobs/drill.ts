import { Args } from '@oclif/core'
import { FleetCommand } from '../../src/cli/command.js'
import { confirm, json, timeoutForEach } from '../../src/cli/flags.js'
import { drill, drillLines, stepLine } from '../../src/features/drill/command.js'

export default class Drill extends FleetCommand {
  static override description = `have one dyno go through a real memory restart, step by step

The dyno restarts itself as it would for memory: on Heroku with the app's own token, and elsewhere by exiting or through the Kubernetes API. No job is interrupted. If a step fails, the drill names the cause and the fix. The dyno then goes back to work, unless it has already exited or been stopped.`
  static override examples = ['<%= config.bin %> <%= command.id %> worker.1']
  static override args = { dyno: Args.string({ description: 'one guarded dyno', required: true }) }
  static override flags = {
    confirm,
    timeout: timeoutForEach('step'),
    json,
  }

  async run(): Promise<void> {
    const { args, flags } = await this.parse(Drill)
    const result = await drill(await this.fleet(flags), args.dyno, {
      timeoutMs: flags.timeout,
      progress: this.progress.update,
      confirm: (dyno, isByExit) =>
        this.confirm(
          flags.confirm,
          `This restarts ${dyno}, once its running jobs have finished.${isByExit ? ' It exits, and stays down unless its platform starts it again.' : ''}`,
        ),
      interruption: () => this.interruption(),
      onStep: (step) =>
        flags.json ? this.progress.say(stepLine(step)) : this.print(false, step, () => [stepLine(step)]),
    })
    const { failure } = result
    if (failure)
      Object.assign(failure, { cause: this.inLocalWords(failure.cause), fix: this.inLocalWords(failure.fix) })
    this.print(flags.json, result, () => drillLines(result))
    if (!result.ok) this.fail()
  }
}
