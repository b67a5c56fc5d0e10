import { ChangeJobsCommand } from '../../../src/features/failed-jobs/commands.js'

export default class InterruptedRetry extends ChangeJobsCommand {
  static override description = 'run jobs of the interrupted set again, with their attempts reset'
  static override examples = [
    '<%= config.bin %> <%= command.id %> 17 42',
    '<%= config.bin %> <%= command.id %> --all --queue mail',
  ]
  readonly set = 'interrupted'
  readonly act = 'retry'
}
