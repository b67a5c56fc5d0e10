import { Args, Command, Flags } from '@oclif/core'
import { run } from '../../src/manager/run.js'

export default class Run extends Command {
  static override description = `run a script in several guarded processes

Each worker that the script starts is guarded, and a process over MAX_RSS is replaced, with no restart of the dyno. Other flags go to Node, and arguments after -- to the script.`
  static override examples = [
    '<%= config.bin %> <%= command.id %> worker.js',
    '<%= config.bin %> <%= command.id %> --processes 4 --import tsx worker.ts -- --queue mail',
  ]
  static override strict = false
  static override args = { script: Args.string({ description: 'the script to run', required: true }) }
  static override flags = {
    processes: Flags.integer({
      char: 'n',
      description: 'children to run (default: JOBS_PROCESSES, WEB_CONCURRENCY or 1)',
    }),
    preboot: Flags.string({
      description: "a module to run once, before any child (not Heroku's preboot feature)",
      helpValue: 'FILE',
    }),
  }

  // The flags above are for the help page. The manager reads its own, since it passes unknown ones to Node.
  async run(): Promise<void> {
    process.exit(await run(this.argv))
  }
}
