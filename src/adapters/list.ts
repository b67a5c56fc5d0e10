// Each library's objects are known by their shape, so no queue library is ever imported. Only an adapter in use is loaded.

import { hasMethods, isServer } from '../base/shapes.js'
import type { Adapter } from '../core/jobs/attached.js'

interface ListedAdapter {
  matches(target: unknown): boolean
  load(): Adapter
}

const fieldOf = (target: unknown, name: string): unknown => (target as Record<string, unknown> | undefined)?.[name]

export const ADAPTERS: ListedAdapter[] = [
  {
    matches: (target) => hasMethods(target, 'run', 'pause', 'isRunning', 'getNextJob', 'waitUntilReady'),
    load: () => require('./bullmq/adapter.js').bullmq,
  },
  {
    matches: (target) => hasMethods(target, 'process', 'add', 'getJob', 'isReady', 'clean'),
    load: () => require('./bull/adapter.js').bull,
  },
  {
    matches: (target) => hasMethods(target, 'process', 'createJob', 'checkStalledJobs'),
    load: () => require('./bee-queue/adapter.js').beeQueue,
  },
  {
    matches: (target) => hasMethods(target, 'work', 'offWork', 'send', 'stop'),
    load: () => require('./pg-boss/adapter.js').pgBoss,
  },
  {
    matches: (target) =>
      hasMethods(fieldOf(target, 'events'), 'on', 'emit') &&
      (hasMethods(target, 'stop', 'addJob') || 'created' in (target as object)),
    load: () => require('./graphile/adapter.js').graphileWorker,
  },
  {
    // Fastify keeps its server in a property.
    matches: (target) => isServer(target) || isServer(fieldOf(target, 'server')),
    load: () => require('./http/adapter.js').httpServer,
  },
]
