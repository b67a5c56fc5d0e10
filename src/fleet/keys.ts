// Every key and channel that we use. docs/internals/redis-format.md describes the format; a snapshot test pins it.

export const FORMAT_VERSION = 1

export type Keys = ReturnType<typeof keysFor>

export function keysFor(app: string | undefined) {
  // Parts are encoded so that no name can reach into another's key. The braces keep a cluster's keys in one slot.
  const prefix = `heroku-jobs:v${FORMAT_VERSION}:{${encode(app || '_')}}`
  const key = (...parts: string[]): string => [prefix, ...parts.map(encode)].join(':')
  return {
    processes: key('processes'),
    beats: key('beats'),
    healing: key('healing'),
    members: (boot: string) => key('members', boot),
    dynos: (type: string) => key('dynos', type),
    orders: (boot: string) => key('orders', boot),
    lock: (name: string, subject: string) => key('lock', name, subject),
    turns: (type: string) => key('turns', type),
    quick: (slot: string) => key('quick', slot),
    boots: (boot: string) => key('boots', boot),
    called: (boot: string) => key('called', boot),
    ended: (dyno: string) => key('ended', dyno),
    drill: (id: string) => key('drill', id),
    events: key('events'),
    queues: key('queues'),
    interrupted: key('interrupted'),
    interruptedJobs: key('interrupted', 'jobs'),
    interruptedBare: key('interrupted', 'bare'),
    budget: key('budget'),
    histories: key('histories'),
    timeline: (process: string) => key('timeline', process),
    windows: (process: string) => key('windows', process),
    traced: (type: string) => key('traced', type),
    releases: key('releases'),
    outbox: key('outbox'),
    quarantine: key('quarantine'),
    bisect: key('bisect'),
    holds: key('holds'),
    backlogs: key('backlogs'),
    lives: (place: string) => key('lives', place),
    channels: {
      orders: (boot: string) => key('to-boot', boot),
      siblings: (boot: string) => key('from-boot', boot),
      process: (id: string) => key('to-process', id),
      answers: (nonce: string) => key('answers', nonce),
      changes: key('changes'),
      quarantine: key('quarantine-changed'),
      routes: (prefix: string, queue: string) => key('quarantine-routes', prefix, queue),
    },
  }
}

function encode(part: string): string {
  return part.replace(/[^\w./-]/g, (character) => `%${character.charCodeAt(0).toString(16).padStart(2, '0')}`)
}

/** All that one process's memory history is kept in. */
export function historyKeys(keys: Keys, id: string): string[] {
  return [keys.timeline(id), keys.windows(id)]
}
