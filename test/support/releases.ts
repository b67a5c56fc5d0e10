// An earlier release, built from its commit, beside this one: as in a rolling deploy, or with an old plugin on a laptop.
import { exec, spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { expect } from 'vitest'
import { ROOT } from './world.js'

const BUILDS = join(ROOT, '.cache/releases')

function release(commit) {
  const folder = join(BUILDS, commit)
  return {
    commit,
    folder,
    isInHistory: spawnSync('git', ['cat-file', '-e', `${commit}^{commit}`], { cwd: ROOT }).status === 0,

    async build() {
      if (existsSync(folder)) return
      mkdirSync(BUILDS, { recursive: true })
      const draft = mkdtempSync(`${folder}-`)
      const steps = `git archive ${commit} | tar -x -C '${draft}' && cd '${draft}' && node scripts/build.mjs`
      await promisify(exec)(steps, { cwd: ROOT })
      if (existsSync(folder)) rmSync(draft, { recursive: true })
      else renameSync(draft, folder)
    },

    async cli(world, words, env = { HEROKU_API_KEY: world.heroku.api.token, HEROKU_APP: world.heroku.name }) {
      const program = join(folder, 'bin/heroku-jobs.js')
      const result = await world.spawn([program, ...words.split(' ')], env, { label: '' }).ended
      expect(result, words).toMatchObject({ code: 0 })
      return result
    },

    /** Starts `old.1` on that release, and `worker.1` on this one. */
    async beside(world, fixture, config) {
      const processes = { worker: `node ${fixture}`, old: `node ${join(folder, fixture)}` }
      await world.start({ processes, config })
      await Promise.all([world.heroku.scale('worker', 1), world.heroku.scale('old', 1)])
      await world.registered(2)
    },
  }
}

export const FIRST = release('934b2c3')
/** The last one that took every other platform for the same. */
export const BEFORE_PLATFORMS = release('ea806eb')
