// The core's keys and channels. A feature names its own with `of`. docs/internals/redis-format.md describes the format.

export const FORMAT_VERSION = 1

export type Keys = ReturnType<typeof keysFor>

export function keysFor(app: string | undefined) {
  // Parts are encoded so that no name can reach into another's key. The braces keep a cluster's keys in one slot.
  const prefix = `heroku-jobs:v${FORMAT_VERSION}:{${encode(app || '_')}}`
  const key = (...parts: string[]): string => [prefix, ...parts.map(encode)].join(':')
  return {
    of: key,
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
    events: key('events'),
    queues: key('queues'),
    budget: key('budget'),
    holds: key('holds'),
    channels: {
      orders: (boot: string) => key('to-boot', boot),
      siblings: (boot: string) => key('from-boot', boot),
      process: (id: string) => key('to-process', id),
      answers: (nonce: string) => key('answers', nonce),
      changes: key('changes'),
    },
  }
}

function encode(part: string): string {
  return part.replace(/[^\w./-]/g, (character) => `%${character.charCodeAt(0).toString(16).padStart(2, '0')}`)
}
