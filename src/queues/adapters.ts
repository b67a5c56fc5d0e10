import type { Adapter } from './attached.js'
import { beeQueue } from './bee-queue/adapter.js'
import { bull } from './bull/adapter.js'
import { bullmq } from './bullmq/adapter.js'
import { graphileWorker } from './graphile/adapter.js'
import { httpServer } from './http-server.js'
import { pgBoss } from './pg-boss/adapter.js'

/** Each knows its target by shape, so no queue library is ever imported. */
export const ADAPTERS = [bullmq, bull, beeQueue, pgBoss, graphileWorker, httpServer] as Adapter[]
