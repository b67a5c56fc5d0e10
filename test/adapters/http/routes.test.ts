import { once } from 'node:events'
import { createServer } from 'node:http'
import express from 'express'
import fastify from 'fastify'
import { expect, onTestFinished, test } from 'vitest'
import { httpServer } from '../../../src/adapters/http/adapter.js'

/** The name under which each request ends. */
async function namesOf(server, paths, clientOf = () => 0) {
  const ends = []
  const begin = (job, _library, start) => ends.push(new Promise((end) => start({ returned: () => end(job.name) })))
  httpServer.attach(server, { begin })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => server.close().closeAllConnections())
  for (const [index, path] of paths.entries()) {
    const headers = { 'X-Forwarded-For': `10.0.0.${clientOf(index)}, 10.1.0.${index}` }
    await (await fetch(`http://127.0.0.1:${server.address().port}${path}`, { headers })).text()
  }
  return Promise.all(ends)
}

test("a request has Express's pattern, also in a mounted router and after an error", async () => {
  const router = express
    .Router()
    .get('/', (_, reply) => reply.end())
    .get('/:slug/export', (_, reply) => reply.end())
    .get('/:slug/fail', (_request, _reply, next) => next(new Error('no')))
  const app = express()
    .get('/', (_, reply) => reply.end())
    .use('/api/v1/teams', router)
    .use('/orgs/:org/teams', router)
    .use('/shops/:shop', express().use(express.Router().use('/admin/:section', router)))
    .use((_error, _request, reply, _next) => reply.end())
  const paths = [
    '/',
    '/api/v1/teams',
    '/api/v1/teams/acme/export?key=x',
    '/api/v1/teams/acme/fail',
    '/orgs/orgs/teams/acme/export',
    '/orgs/globex/teams/acme/export',
    '/shops/a%20b/admin/sales/acme/export',
    '/none/42',
  ]
  expect(await namesOf(createServer(app), paths)).toEqual([
    'GET /',
    'GET /api/v1/teams',
    'GET /api/v1/teams/:slug/export',
    'GET /api/v1/teams/:slug/fail',
    'GET /orgs/:org/teams/:slug/export',
    'GET /orgs/:org/teams/:slug/export',
    'GET /shops/:shop/admin/:section/:slug/export',
    'GET /:id/:id',
  ])
})

test("a request has Fastify's pattern", async () => {
  const app = fastify().register(async (scope) => void scope.get('/:slug/export', async () => ''), { prefix: '/teams' })
  await app.ready()
  expect(await namesOf(app.server, ['/teams/acme/export'])).toEqual(['GET /teams/:slug/export'])
})

const plainServer = () => createServer((_, reply) => reply.end())
const many = (pathOf) => Array.from({ length: 60 }, (_, index) => pathOf(index))

test.for([
  ['differ in an id', (n) => `/api/v1/teams/${n}/export`, 'GET /api/v1/teams/:id/export'],
  ['differ in a word', (n) => `/shops/${'abcdefghij'[n % 10]}${'klmnop'[n % 6]}/sales`, 'GET /shops/:id/sales'],
  ['are one link', (n) => `/reset/qwertyuiop?at=${n}`, 'GET /reset/:id'],
  ['have one segment', () => '/health', 'GET /health'],
])('with no framework, requests of one client that %s get a name with what they share', async ([, pathOf, name]) => {
  const names = await namesOf(plainServer(), many(pathOf))
  expect([names.at(-1), names[0].replaceAll('/:id', ''), names.join()]).toEqual([
    name,
    'GET ',
    expect.not.stringMatching(/qwerty|shops\/[a-j]|at=/),
  ])
})

test('with no framework, a path that many clients ask for is its name, unless it looks like an id', async () => {
  const names = await namesOf(
    plainServer(),
    many(() => '/reports/daily/aGVsbG9XbGQ'),
    (n) => n,
  )
  expect(names.at(-1)).toBe('GET /reports/daily/:id')
})
