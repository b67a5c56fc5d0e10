declare module 'heroku-client/lib/request.js' {
  import type { Agent, IncomingMessage } from 'node:http'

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
    agent: Agent
    retries: number
    request(): Promise<unknown>
  }
  export = Request
}
