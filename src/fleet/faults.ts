// Why Redis could not be used, in words that name the fix.
import { connect } from 'node:net'
import { messageOf } from '../base/text.js'
import { afterFreeTime, ignore } from '../base/time.js'

export const IS_REPLICA = /\b(READONLY|MASTERDOWN)\b/
export const ON_REPLICA = 'it is a replica, as after a failover'
export const FEWER_CONNECTIONS = 'run fewer processes (JOBS_PROCESSES, else WEB_CONCURRENCY), or choose a larger plan'
export const ALLOW_PUB_SUB = "Give the Redis user our channels, as in ACL SETUSER NAME +@pubsub '&heroku-jobs:*'."
export const ALLOW_ALL =
  "Give the Redis user what we need: ACL SETUSER NAME '~heroku-jobs:*' '&heroku-jobs:*' +@all -@dangerous +info."

const IS_FULL = /max number of clients/i
const WAS_DROPPED = /EPIPE|ECONNRESET|connection is closed|socket disconnected|isn't writeable/i
const GREETING_MS = 1000

export function explain(error: Error): string {
  // Redis quotes the arguments of a command that it does not know, and those of HELLO hold the password.
  const message = messageOf(error).replace(/,? with args beginning with.*/s, '')
  if (/isn't writeable/.test(message)) return 'the connection is closed'
  if (IS_FULL.test(message)) return `it has reached maxclients, its cap on connections; ${FEWER_CONNECTIONS}`
  return /certificate/i.test(message) ? `${message}; if you trust this server, set JOBS_REDIS_VERIFY=false` : message
}

/** For a connection that was never ready. A full server says so and hangs up, and a client that writes first misses that. */
export async function explainFailure(error: Error, url: string): Promise<string> {
  const message = explain(error)
  if (!WAS_DROPPED.test(message)) return message
  const greeting = await greetingOf(new URL(url))
  if (IS_FULL.test(greeting)) return explain(new Error(greeting))
  // Over TLS it cannot say why.
  const other = /^rediss:/i.test(url) ? '' : ', or when it needs TLS (rediss://)'
  return `it hung up at once, as it does at maxclients, its cap on connections${other}; if it is full, ${FEWER_CONNECTIONS}`
}

/** It is at `maxmemory`. A transaction gives the reason with each command that was refused. */
export function isOutOfMemory(error: unknown): boolean {
  const { previousErrors = [] } = error as { previousErrors?: unknown[] }
  return [error, ...previousErrors].some((one) => /\bOOM command not allowed/.test(messageOf(one)))
}

/** The user lacks a permission, or the server has the command turned off. Asking again will not help. */
export function isRefusal(error: unknown): boolean {
  return /^NOPERM|^ERR unknown (sub)?command/i.test(messageOf(error))
}

/** No server answered at all. */
export function isOutOfReach(fault: string | undefined): boolean {
  return fault === undefined || /ETIMEDOUT|ECONNREFUSED|ENOTFOUND|EAI_AGAIN|E\w+UNREACH/.test(fault)
}

async function greetingOf({ hostname, port }: URL): Promise<string> {
  const socket = connect(Number(port || 6379), hostname.replace(/^\[|\]$/g, ''))
    .unref()
    .on('error', ignore)
  const stopWaiting = afterFreeTime(GREETING_MS, () => socket.destroy())
  const greeting = await new Promise((resolve) => socket.once('data', resolve).once('close', () => resolve('')))
  stopWaiting()
  socket.destroy()
  return String(greeting)
}
