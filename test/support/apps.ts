// Puts an app from test/fixtures/apps into a world's folder, with the packages that it needs.

import { copyFileSync, mkdirSync, readdirSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import Bull from 'bull'
import { ROOT } from './world.js'

/** `packagesFrom` is a folder with a node_modules. */
export function placeApp(world, file, packagesFrom) {
  const cwd = join(world.folder, 'app')
  mkdirSync(join(cwd, 'node_modules'), { recursive: true })
  copyFileSync(join(ROOT, 'test/fixtures/apps', file), join(cwd, file))
  copyFileSync(join(ROOT, 'test/fixtures/jobs.cjs'), join(cwd, 'jobs.cjs'))
  symlinkSync(ROOT, join(cwd, 'node_modules/heroku-jobs'))
  for (const name of packagesFrom ? readdirSync(join(packagesFrom, 'node_modules')) : [])
    symlinkSync(join(packagesFrom, 'node_modules', name), join(cwd, 'node_modules', name))
  return cwd
}

export function bullQueue(world, name) {
  const queue = new Bull(name, world.server.url)
  world.cleanUps.push(() => queue.close())
  return queue
}
