// Finds the app's workers with no change to its code. Each library is built on Node's EventEmitter, so we know it by
// the shape of what it makes, however it was loaded: by require, as ESM, through a loader, or in a bundle.
import { EventEmitter } from 'node:events'
import { Server } from 'node:http'
import { hasMethods, ownerOf } from '../base/shapes.js'
import type { Adapter } from '../core/jobs/attached.js'
import { leftToLibrary } from '../core/jobs/unseen.js'
import { patch } from '../intrusion/patch.js'
import { type Payload, poolOf } from './graphile/internals.js'

type Found = (target: object, adapter?: Adapter) => void

/** It has no adapter, but we can say so where another worker or a server would hide it. */
const sqsConsumer: Adapter = {
  name: 'sqs-consumer',
  attach: () =>
    leftToLibrary('sqs-consumer has no adapter. Run its handler through guard().wrap(), or write an adapter.', {
      needsWrap: true,
    }),
}

function foundServer(): Adapter {
  const { httpServer } = require('./http/adapter.js') as typeof import('./http/adapter.js')
  return { ...httpServer, attach: (server, jobs) => ({ ...httpServer.attach(server, jobs), wasFound: true }) }
}

const has =
  (...names: string[]) =>
  (prototype: object): boolean =>
    hasMethods(prototype, ...names)

/** Before version 12, an instance gets most of its methods in its constructor. */
const isPgBoss = (prototype: object): boolean =>
  hasMethods(prototype, 'work', 'offWork', 'getDb') || hasMethods(prototype.constructor, 'getConstructionPlans')

/** How to know a library's class, and the method that starts its work. */
const CLASSES: { is(prototype: object): boolean; starts: string; adapter?: Adapter }[] = [
  { is: has('getNextJob', 'isRunning', 'waitUntilReady', 'pause'), starts: 'run' }, // BullMQ
  { is: has('add', 'getJob', 'isReady', 'clean'), starts: 'process' }, // Bull
  { is: has('createJob', 'checkStalledJobs'), starts: 'process' }, // Bee-Queue
  { is: isPgBoss, starts: 'start' },
  { is: has('poll', 'processMessage', 'deleteMessage'), starts: 'start', adapter: sqsConsumer },
]

function afterCall(owner: object, name: string, act: (target: object, all: unknown[]) => void): void {
  patch(
    owner,
    name,
    (method) =>
      function (...all) {
        const result = method.apply(this, all)
        act(this, all)
        return result
      },
  )
}

/** Calls `found` with each worker as it starts, and with the HTTP server that listens on `port`. */
export function discover(found: Found, port: number | undefined): void {
  const [seen, patched] = [new WeakSet<object>(), new WeakSet<object>()]
  const inspect = (prototype: object | null | undefined): void => {
    if (!prototype || seen.has(prototype)) return
    seen.add(prototype)
    const known = CLASSES.find(({ is, starts }) => hasMethods(prototype, starts) && is(prototype))
    const owner = known && ownerOf(prototype, known.starts)
    if (!owner || patched.has(owner)) return
    patched.add(owner)
    afterCall(owner, known.starts, (target) => found(target, known.adapter))
  }

  // The app may have loaded a library before us.
  for (const [file, loaded] of Object.entries(require.cache ?? {})) {
    if (loaded?.loaded && /\/(bullmq[^/]*|bull|bee-queue|pg-boss)\/.*\b(worker|queue|index)\.js$/.test(file))
      inspect((loaded.exports?.Worker ?? loaded.exports)?.prototype)
  }
  watchEmitters(inspect, found)
  afterCall(Server.prototype, 'listen', (server, [where]) => {
    if (port && Number((where as { port?: unknown } | undefined)?.port ?? where) === port) found(server, foundServer())
  })
}

/** Node's own `domain` module replaces `init` and `emit` in the same way. */
function watchEmitters(inspect: (prototype: object) => void, found: Found): void {
  patch(
    EventEmitter,
    'init',
    (init) =>
      function (...all) {
        inspect(Object.getPrototypeOf(this))
        return init.apply(this, all)
      },
  )
  // Bull does not call the constructor that it inherits.
  patch(
    EventEmitter.prototype,
    'on',
    (on) =>
      function (...all) {
        if (!this._events) inspect(Object.getPrototypeOf(this))
        return on.apply(this, all)
      },
  )
  // Graphile Worker has no classes.
  patch(
    EventEmitter.prototype,
    'emit',
    (emit) =>
      function (...all) {
        if (all[0] === 'pool:create' && poolOf(all[1] as Payload)) found({ events: this, created: all[1] })
        return emit.apply(this, all)
      },
  )
}
