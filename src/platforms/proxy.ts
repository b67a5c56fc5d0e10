// The way to Heroku where a proxy is set.
import type { Agent } from 'node:http'
import { proxyFor } from '../settings/environment.js'

export interface Tunnel {
  agent: Agent
  /** With no password. */
  host: string
  /** Set once the proxy has refused a tunnel, so that its answer is not taken for Heroku's. */
  refusal?: number
}

/** For one request. */
export async function proxyTo(url: string): Promise<Tunnel | undefined> {
  const address = URL.canParse(url) ? proxyFor(new URL(url)) : undefined
  if (!address) return undefined
  const { HttpsProxyAgent } = await import('https-proxy-agent')
  const proxy: Tunnel = { agent: new HttpsProxyAgent(address), host: address.host }
  proxy.agent.on('proxyConnect', ({ statusCode }: { statusCode: number }) => {
    if (statusCode !== 200) proxy.refusal = statusCode
  })
  return proxy
}

export function proxyRefusalOf({ host, refusal }: Tunnel): string {
  const fix = refusal === 407 ? "put its user and password in the proxy's URL" : 'check HTTPS_PROXY and NO_PROXY'
  return `the proxy at ${host} answered ${refusal}; ${fix}`
}
