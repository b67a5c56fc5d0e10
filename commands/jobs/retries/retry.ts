import { ChangeJobsCommand } from '../../../src/features/failed-jobs/commands.js'

export default class RetriesRetry extends ChangeJobsCommand {
  static override description = 'run jobs of the retries set now'
  static override examples = [
    '<%= config.bin %> <%= command.id %> 17 42',
    '<%= config.bin %> <%= command.id %> --all --queue mail',
  ]
  readonly set = 'retries'
  readonly act = 'retry'
}
