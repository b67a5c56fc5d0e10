import { ChangeJobsCommand } from '../../../src/features/failed-jobs/commands.js'

export default class DeadRetry extends ChangeJobsCommand {
  static override description = 'run jobs of the dead set again, with their attempts reset'
  static override examples = [
    '<%= config.bin %> <%= command.id %> 17 42',
    '<%= config.bin %> <%= command.id %> --all --queue mail',
  ]
  readonly set = 'dead'
  readonly act = 'retry'
}
