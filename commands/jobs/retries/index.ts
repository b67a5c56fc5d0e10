import { ListJobsCommand } from '../../../src/features/failed-jobs/commands.js'

export default class Retries extends ListJobsCommand {
  static override description = 'list failed jobs that wait for their next attempt'
  static override examples = [
    '<%= config.bin %> <%= command.id %>',
    '<%= config.bin %> <%= command.id %> --queue mail --backtrace',
  ]
  readonly set = 'retries'
}
