import { ChangeJobsCommand } from '../../../src/features/failed-jobs/commands.js'

export default class DeadDelete extends ChangeJobsCommand {
  static override description = 'delete jobs of the dead set'
  static override examples = [
    '<%= config.bin %> <%= command.id %> 17 42',
    '<%= config.bin %> <%= command.id %> --all --queue mail',
  ]
  readonly set = 'dead'
  readonly act = 'delete'
}
