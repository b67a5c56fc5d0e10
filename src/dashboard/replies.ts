// How the dashboard answers: with its files, with JSON, or with a page that says what to do.
import { readFile } from 'node:fs/promises'
import type { IncomingMessage, ServerResponse } from 'node:http'
import { join } from 'node:path'

export type HttpReply = [status: number, type: string, body: string | Buffer]

const FILES = new Map([
  ['', ['index.html', 'text/html']],
  ['main.js', ['main.js', 'text/javascript']],
  ['style.css', ['style.css', 'text/css']],
])

const HEADERS = {
  'Content-Security-Policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'",
  'Referrer-Policy': 'same-origin',
  'X-Content-Type-Options': 'nosniff',
  'Cross-Origin-Resource-Policy': 'same-origin',
  // Without `no-transform`, an app's compression would hold back the spaces that keep a long act's connection open.
  'Cache-Control': 'no-store, no-transform',
}

export function isFile(name: string): boolean {
  return FILES.has(name)
}

export async function fileReply(name: string): Promise<HttpReply> {
  const [file = '', type = ''] = FILES.get(name) ?? []
  return [200, type, await readFile(join(__dirname, 'page', file))]
}

export function asJson(status: number, value: object): HttpReply {
  return [status, 'application/json', JSON.stringify(value)]
}

export function wantsPage({ headers }: IncomingMessage): boolean {
  return headers.accept?.includes('text/html') === true
}

/** A browser's tab gets a page, and the page's own requests get JSON. `message` is never users' text. */
export function refusalPage(request: IncomingMessage, status: number, message: string): HttpReply {
  if (!wantsPage(request)) return asJson(status, { error: message })
  const head =
    '<meta name="viewport" content="width=device-width, initial-scale=1"><meta name="color-scheme" content="light dark">'
  return [
    status,
    'text/html',
    `<!doctype html><html lang="en">${head}<title>heroku-jobs</title><main><h1>heroku-jobs</h1><p>${message}</p></main></html>`,
  ]
}

export function begin(response: ServerResponse, status: number, type: string): void {
  if (!response.headersSent) response.writeHead(status, { ...HEADERS, 'Content-Type': `${type}; charset=utf-8` })
}

export function send(response: ServerResponse, [status, type, body]: HttpReply): void {
  // The app may have answered by itself, as in a redirect to its login page.
  if (response.writableEnded) return
  begin(response, status, type)
  response.end(body)
}
