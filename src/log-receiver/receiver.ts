import type { IncomingMessage, ServerResponse } from 'node:http'
import { type Logger, openLog } from '../base/log.js'
import { platformHere } from '../platforms/detect.js'
import { HerokuApp } from '../platforms/heroku/app.js'
import { addressOf } from '../redis/connection.js'
import { shareStore } from '../redis/store.js'
import { variables } from '../settings/environment.js'
import { readSettings } from '../settings/read.js'
import type { SettingOptions } from '../settings/table.js'
import { handlerFor } from './handler.js'
import { Rule } from './rule.js'

export interface LogReceiverOptions extends SettingOptions {
  logger?: Logger
}

interface FastifyLike {
  // biome-ignore lint/suspicious/noExplicitAny: Fastify's own types are not a dependency
  post(path: string, options: any, handler: any): unknown
}

/** A request handler for `node:http`, and middleware for Express. */
export interface LogReceiver {
  (request: IncomingMessage, response: ServerResponse, next?: () => void): void
  /** A Fastify plugin: `app.register(receiver.fastify, { prefix: '/logs' })`. */
  fastify(app: FastifyLike): Promise<void>
  /** Resolves when the restarts that it is carrying out itself have ended. */
  settled(): Promise<void>
  close(): Promise<void>
}

/** Takes Heroku's log drain at `/drain` and alerts at `/webhook`, and restarts dynos that log R14 or R15. */
export function logReceiver({ logger, ...options }: LogReceiverOptions = {}): LogReceiver {
  const { settings, problems } = readSettings(options)
  const { logSecret, apiUrl, apiToken: token, appName } = settings
  const address = addressOf(settings, platformHere(settings))
  if (!logSecret)
    throw new Error(
      'heroku-jobs: the log receiver needs JOBS_LOG_SECRET, or anyone could restart your dynos. Set it to a long random text.',
    )
  if (!address)
    throw new Error('heroku-jobs: the log receiver needs REDIS_URL, to reach the dynos and to act only once.')

  const log = openLog(logger, settings.logFile)
  for (const problem of problems) if (/\bJOBS_(LOG|RESTART)_/.test(problem)) log.write('error', {}, problem)
  const { store, release } = shareStore(address)
  const heroku = token && appName ? new HerokuApp({ apiUrl, token }, appName) : undefined
  const fleet = { store, heroku, variables: variables(), say: (message: string) => log.write('warn', {}, message) }
  const rule = new Rule(fleet, settings, (level, message, fields) => log.write(level, fields, message))
  const handler = handlerFor(rule, store, logSecret)
  let closed: Promise<void> | undefined

  return Object.assign(handler, {
    async fastify(app: FastifyLike) {
      // Taken over before Fastify parses the body, and kept out of its request log, where the URL may hold the secret.
      const onRequest = (
        request: { raw: IncomingMessage },
        reply: { raw: ServerResponse; hijack(): void },
        done: () => void,
      ): void => {
        reply.hijack()
        handler(request.raw, reply.raw)
        done()
      }
      for (const path of ['/drain', '/webhook']) app.post(path, { onRequest, logLevel: 'silent' }, () => {})
    },
    settled: () => rule.settled(),
    close() {
      closed ??= rule.close().then(release)
      return closed
    },
  })
}
