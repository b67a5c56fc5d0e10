import { type ChildProcess, spawn } from 'node:child_process'

/** Kills a detached child's process group if we die first, however we die. */
export function tether(child: ChildProcess): void {
  // The shell waits on a pipe that only we hold open.
  const shell = spawn('sh', ['-c', `read line; kill -9 -${child.pid}`], {
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  })
  child.once('close', () => shell.kill('SIGKILL'))
}
