import { ListJobsCommand } from '../../../src/cli/job-commands.js'

export default class Interrupted extends ListJobsCommand {
  static override description = 'list jobs that were set aside after too many interrupted runs'
  static override examples = [
    '<%= config.bin %> <%= command.id %>',
    '<%= config.bin %> <%= command.id %> --queue mail --json',
  ]
  readonly set = 'interrupted'
}
