// The account's API tokens: their scopes, and when they expire.
import { randomUUID } from 'node:crypto'

export interface Token {
  id: string
  scope: string
  expiresAt?: number
}

export class Tokens extends Map<string, Token> {
  /** How long a new token lasts, as for a login through SSO. By default it never expires. */
  lastMs: number | undefined
  /** What a scope other than `global` may not do. Whether `write` can list and restart dynos is not confirmed. */
  refused = /config-vars|oauth/

  make(scope: string, lastsMs = this.lastMs): string {
    const token = `HRKU-${randomUUID()}`
    this.set(token, { id: randomUUID(), scope, expiresAt: lastsMs === undefined ? undefined : Date.now() + lastsMs })
    return token
  }

  scopeOf(token: string): string | undefined {
    const { scope, expiresAt = Number.POSITIVE_INFINITY } = this.get(token) ?? {}
    return Date.now() < expiresAt ? scope : undefined
  }
}
