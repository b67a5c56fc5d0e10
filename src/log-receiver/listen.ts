// `heroku-jobs listen`: the receiver as a program of its own.
import { once } from 'node:events'
import { createServer, type Server } from 'node:http'
import type { AddressInfo } from 'node:net'
import { isDynoName, typeOf } from '../base/dyno-name.js'
import { UsageError } from '../base/text.js'
import { readSettings } from '../settings/read.js'
import { type LogReceiver, logReceiver } from './receiver.js'

async function serving<Result>(
  port: number,
  host: string | undefined,
  act: (port: number, receiver: LogReceiver) => Promise<Result>,
): Promise<Result> {
  const receiver = logReceiver()
  const server: Server = createServer(receiver).listen(port, host)
  try {
    await once(server, 'listening')
    return await act((server.address() as AddressInfo).port, receiver)
  } finally {
    server.close()
    await receiver.close()
    server.closeAllConnections()
  }
}

export function listen(
  where: { port?: number; host?: string },
  signal: AbortSignal,
  onListening: (port: number) => void,
): Promise<void> {
  const port = where.port ?? readSettings().settings.port
  if (port === undefined) throw new UsageError('Set PORT, or pass --port.')
  return serving(port, where.host, async (bound) => {
    onListening(bound)
    if (!signal.aborted) await once(signal, 'abort')
  })
}

/** Sends an R14 for the dyno through a receiver of our own, over HTTP, and returns the receiver's answer. */
export function tryAlert(dyno: string): Promise<{ answer: string; hasActed: boolean }> {
  if (!isDynoName(dyno) || typeOf(dyno) === dyno)
    throw new UsageError(`--test takes one dyno's name, such as worker.1, not "${dyno}".`)
  return serving(0, '127.0.0.1', async (port, receiver) => {
    const secret = Buffer.from(`:${readSettings().settings.logSecret}`).toString('base64')
    const line = `<45>1 ${new Date().toISOString()} host heroku ${dyno} - Error R14 (Memory quota exceeded)`
    const response = await fetch(`http://127.0.0.1:${port}/webhook`, {
      method: 'POST',
      headers: { Authorization: `Basic ${secret}` },
      body: JSON.stringify({ line }),
    })
    const answer = (await response.text()).trim()
    await receiver.settled()
    return { answer, hasActed: /: (ordered|restarting|dry run)$/.test(answer) }
  })
}
