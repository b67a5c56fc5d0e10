import { ListJobsCommand } from '../../../src/features/failed-jobs/commands.js'

export default class Interrupted extends ListJobsCommand {
  static override description = 'list jobs that are no longer retried, because too many of their runs were interrupted'
  static override examples = [
    '<%= config.bin %> <%= command.id %>',
    '<%= config.bin %> <%= command.id %> --queue mail --json',
  ]
  readonly set = 'interrupted'
}
