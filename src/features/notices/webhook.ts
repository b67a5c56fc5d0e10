// Posts to a webhook. Its URL is its secret, so no error says more than a status or a code.
import { request as http } from 'node:http'
import { request as https } from 'node:https'
import { after, cancel, ignore } from '../../base/time.js'
import { proxyTo } from '../../platforms/proxy.js'

const TIMEOUT_MS = 10_000

export interface Delivery {
  /** Why it is not known to have arrived. */
  fault?: string
  /** It left, and no answer came. */
  mayHaveArrived?: boolean
}

/** It never rejects, follows no redirect, and keeps no process alive. */
export async function postJson(url: string, body: object, onLeft: () => void = ignore): Promise<Delivery> {
  const proxy = await proxyTo(url).catch(() => null)
  if (proxy === null) return { fault: 'HTTPS_PROXY or HTTP_PROXY is not a URL' }
  return new Promise<Delivery>((resolve) => {
    const json = JSON.stringify(body)
    const headers = { 'Content-Type': 'application/json', 'Content-Length': Buffer.byteLength(json) }
    const request = (/^https:/i.test(url) ? https : http)(url, {
      method: 'POST',
      headers,
      agent: proxy?.agent ?? false,
    })
    let hasLeft = false
    const end = (delivery: Delivery): void => {
      resolve(delivery)
      cancel(timer)
      request.destroy()
    }
    const timer = after(TIMEOUT_MS, () =>
      end({ fault: `no answer came in ${TIMEOUT_MS / 1000} s`, mayHaveArrived: hasLeft }),
    )
    request.on('socket', (socket) => socket.unref())
    request.on('error', ({ code }: NodeJS.ErrnoException) =>
      end({ fault: `the connection failed (${code ?? 'no code'})` }),
    )
    request.on('response', ({ statusCode = 0 }) =>
      end(statusCode < 300 ? {} : { fault: `${proxy?.refusal ? 'the proxy' : 'it'} answered ${statusCode}` }),
    )
    request.end(json, () => {
      hasLeft = !request.destroyed
      if (hasLeft) onLeft()
    })
  }).catch(() => ({ fault: 'its URL cannot be used' }))
}
