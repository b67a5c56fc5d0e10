import { spawn } from 'node:child_process'
import { ignore } from '../base/time.js'

/** If it fails, the URL is on the screen all the same. */
export function openBrowser(url: string): void {
  const opener = { darwin: 'open', win32: 'explorer' }[process.platform as string] ?? 'xdg-open'
  spawn(opener, [url], { stdio: 'ignore', detached: true }).on('error', ignore).unref()
}
