declare module 'heroku-client/lib/request.js' {
  import type { IncomingMessage } from 'node:http'

  class Request {
    constructor(options: {
      host: string
      token: string
      method: string
      path: string
      body?: object
      headers: Record<string, string>
      timeout: number
      userAgent: string
      middleware(response: IncomingMessage, next: () => void): void
    })
    retries: number
    request(): Promise<unknown>
  }
  export = Request
}
