import { ChangeJobsCommand } from '../../../src/features/failed-jobs/commands.js'

export default class RetriesDelete extends ChangeJobsCommand {
  static override description = 'delete jobs of the retries set'
  static override examples = [
    '<%= config.bin %> <%= command.id %> 17 42',
    '<%= config.bin %> <%= command.id %> --all --queue mail',
  ]
  readonly set = 'retries'
  readonly act = 'delete'
}
