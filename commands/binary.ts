// The binary's commands, by the names of their files.
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import type { Command } from '@oclif/core'

const all = ['jobs', 'local'].flatMap((folder) =>
  readdirSync(join(__dirname, folder), { recursive: true, encoding: 'utf8' })
    .filter((file) => file.endsWith('.js') && file !== 'index.js')
    .map((file) => ({
      id: file.replace(/([/\\]index)?\.js$/, '').replace(/[/\\]/g, ':'),
      path: join(__dirname, folder, file),
    })),
)

// For a quick start, only the main help and an unknown name load them all.
const word = process.argv[2]
const needed = all.some(({ id }) => id === word) ? all.filter(({ id }) => `${id}:`.startsWith(`${word}:`)) : all

export const COMMANDS: Record<string, Command.Class> = Object.fromEntries(
  needed.map(({ id, path }) => [id, require(path).default]),
)
