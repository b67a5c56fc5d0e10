import { ChangeJobsCommand } from '../../../src/features/failed-jobs/commands.js'

export default class InterruptedDelete extends ChangeJobsCommand {
  static override description = 'delete jobs of the interrupted set'
  static override examples = [
    '<%= config.bin %> <%= command.id %> 17 42',
    '<%= config.bin %> <%= command.id %> --all --queue mail',
  ]
  readonly set = 'interrupted'
  readonly act = 'delete'
}
