// The `heroku-jobs` binary: the plugin's commands less their `jobs:`, and the three that run on a server.
import { join } from 'node:path'
import type { Interfaces } from '@oclif/core'
import { messageOf, plain, UsageError } from '../base/text.js'

export async function main(argv: string[]): Promise<void> {
  // The manager runs for as long as its dyno, so it does without oclif's memory.
  if (argv[0] === 'run' && argv[1] !== '--help') {
    const { run } = require('../manager/run.js') as typeof import('../manager/run.js')
    process.exit(
      await run(argv.slice(1)).catch((error) => {
        process.stderr.write(`Error: ${plain(messageOf(error))}\n`)
        return error instanceof UsageError ? 2 : 1
      }),
    )
  }
  const { execute } = require('@oclif/core') as typeof import('@oclif/core')
  // oclif reads the name from there for its help too.
  if (argv[0] !== undefined) process.argv[2] = argv[0].replace(/^jobs(:|$)/, '') || 'ps'
  await execute({ loadOptions: loadOptions() })
}

function loadOptions(): Interfaces.Options {
  // In the package's own root, oclif would find the plugin's manifest.
  const root = join(__dirname, '../..')
  const commands = { strategy: 'explicit', target: './commands/binary.js', identifier: 'COMMANDS' }
  return {
    root,
    pjson: { ...require(join(root, '../package.json')), oclif: { bin: 'heroku-jobs', topicSeparator: ':', commands } },
  }
}
