// One liveness port answers for all children.
import type { Health, Subject } from '../platform/liveness-server.js'
import type { Child } from './child.js'

const ANSWER_MS = 4000

export function subjectOf(children: ReadonlySet<Child>): Subject {
  const started = (): Child[] => [...children].filter((child) => child.wasReady)
  const healthOf = async (child: Child): Promise<Health> => {
    const health = await child.channel.call('health', undefined, ANSWER_MS)
    if (!children.has(child)) return { notReady: 'stopping' }
    const fault = health ? health.fault : 'its event loop is blocked'
    return { notReady: health?.notReady, fault: fault && `process ${child.slot.index}: ${fault}` }
  }
  return {
    async health() {
      const all = await Promise.all(started().map(healthOf))
      // While one child is recycled, the others keep the dyno ready.
      const isReady = all.some(({ notReady }) => !notReady)
      return {
        fault: all.find(({ fault }) => fault)?.fault,
        notReady: isReady ? undefined : (all[0]?.notReady ?? 'starting'),
      }
    },
    async metrics() {
      const all = await Promise.all(started().map((child) => child.channel.call('metrics', undefined, ANSWER_MS)))
      return all.flatMap((metrics) => metrics ?? [])
    },
  }
}
