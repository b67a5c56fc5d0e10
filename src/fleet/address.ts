// Where a Redis is, and whether its certificate is checked.
import type { RedisOptions } from 'ioredis'
import type { Settings } from '../settings/table.js'

export interface Address {
  url: string
  /** Undefined leaves the choice to `tlsFor`. */
  verify?: boolean
  app: string | undefined
  onHeroku: boolean
}

/**
 * Heroku Key-Value Store signs its own certificate. It lives on EC2 host names and its passwords start with `p`.
 * For a Heroku app, loopback counts too: that is a tunnel to it, or a simulator.
 */
function isHerokuRedis({ url, onHeroku }: Address): boolean {
  const { hostname, password } = new URL(url)
  if (/^ec2-[\d-]+\.[a-z0-9.-]+\.amazonaws\.com$/.test(hostname)) return onHeroku || password.startsWith('p')
  return onHeroku && ['127.0.0.1', 'localhost', '[::1]'].includes(hostname)
}

export function tlsFor(address: Address): Pick<RedisOptions, 'tls'> {
  if (!/^rediss:/i.test(address.url)) return {}
  const { hostname } = new URL(address.url)
  const servername = /^[\d.]+$|:/.test(hostname) ? undefined : hostname
  return { tls: { servername, rejectUnauthorized: address.verify ?? !isHerokuRedis(address) } }
}

export function addressOf({ redisUrl, redisVerify, appName, dyno }: Settings): Address | undefined {
  return redisUrl ? { url: redisUrl, verify: redisVerify, app: appName, onHeroku: dyno !== undefined } : undefined
}
