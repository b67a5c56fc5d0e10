// `heroku-jobs ctl`: signals for a worker on a plain server.
import { until } from '../../base/time.js'
import { isRunning } from '../../machine/processes.js'
import { readPidfile } from './pidfile.js'

export function quietByPidfile(file: string): number {
  const pid = readPidfile(file)
  // SIGTSTP would suspend a worker that runs on a terminal.
  process.kill(pid, 'SIGUSR1')
  return pid
}

export async function stopByPidfile(file: string, timeoutMs: number): Promise<{ pid: number; wasKilled: boolean }> {
  const pid = readPidfile(file)
  const hasEnded = (): boolean => !isRunning(pid)
  process.kill(pid, 'SIGTERM')
  if (await until(hasEnded, { timeoutMs, everyMs: 20 })) return { pid, wasKilled: false }
  process.kill(pid, 'SIGKILL')
  await until(hasEnded, { timeoutMs: 5000 })
  return { pid, wasKilled: true }
}
