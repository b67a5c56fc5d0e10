// The binary's commands, by the names of their files.
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import type { Command } from '@oclif/core'

export const COMMANDS: Record<string, Command.Class> = Object.fromEntries(
  ['jobs', 'local'].flatMap((folder) =>
    readdirSync(join(__dirname, folder), { recursive: true, encoding: 'utf8' })
      .filter((file) => file.endsWith('.js') && file !== 'index.js')
      .map((file) => [
        file.replace(/([/\\]index)?\.js$/, '').replace(/[/\\]/g, ':'),
        require(join(__dirname, folder, file)).default,
      ]),
  ),
)
