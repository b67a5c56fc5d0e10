import { ListJobsCommand } from '../../../src/features/failed-jobs/commands.js'

export default class Dead extends ListJobsCommand {
  static override description = 'list failed jobs that have no attempt left'
  static override examples = [
    '<%= config.bin %> <%= command.id %>',
    '<%= config.bin %> <%= command.id %> --queue mail --backtrace',
    '<%= config.bin %> <%= command.id %> --queue mail 17',
  ]
  readonly set = 'dead'
}
