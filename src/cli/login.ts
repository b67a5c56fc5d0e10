import { execFile, execFileSync } from 'node:child_process'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { promisify } from 'node:util'
import type { Config } from '@oclif/core'
import { ignore } from '../base/time.js'
import { UsageError } from '../base/usage.js'

interface HostLibrary {
  APIClient: new (config: Config) => { getAuth?(): Promise<string | undefined>; auth?: string }
}

/** The token that `heroku login` stored. Only the Heroku CLI knows where, so we ask its own code. */
export async function storedLogin(config: Config): Promise<string | undefined> {
  if (config.bin !== 'heroku') {
    const asked = await promisify(execFile)('heroku', ['auth:token'], { timeout: 20_000 }).catch(ignore)
    return asked?.stdout.trim() || undefined
  }
  const file = createRequire(join(config.root, 'package.json')).resolve('@heroku-cli/command')
  const client = new ((await import(pathToFileURL(file).href)) as HostLibrary).APIClient(config)
  return client.getAuth ? client.getAuth() : client.auth
}

function git(...words: string[]): string {
  try {
    return execFileSync('git', words, { encoding: 'utf8', stdio: ['ignore', 'pipe', 'ignore'] }).trim()
  } catch {
    return ''
  }
}

/** As the Heroku CLI does: the remote that is named or configured, else the only Heroku one. */
export function appFromGit(named: string | undefined): string | undefined {
  const wanted = named ?? git('config', 'heroku.remote')
  const remotes = [...git('remote', '-v').matchAll(/^(\S+)\s+\S*heroku\.com[:/](\S+)\.git \(fetch\)$/gm)]
  const apps = remotes.filter(([, name]) => !wanted || name === wanted).map(([, , app]) => app)
  const names = remotes.map(([, name]) => name).join(', ') || 'none'
  if (named && apps.length === 0) throw new UsageError(`There is no Heroku git remote "${named}". There are: ${names}.`)
  if (new Set(apps).size > 1)
    throw new UsageError(`There are several Heroku git remotes (${names}). Choose with --remote or --app.`)
  return apps[0]
}
