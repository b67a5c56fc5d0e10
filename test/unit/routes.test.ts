import { once } from 'node:events'
import { createServer } from 'node:http'
import express from 'express'
import fastify from 'fastify'
import { expect, onTestFinished, test } from 'vitest'
import { httpServer } from '../../src/queues/http-server.js'

/** The name under which each request ends. */
async function namesOf(server, paths) {
  const ends = []
  httpServer.attach(server, { run: (job, work) => ends[ends.push(work().then(() => job.name)) - 1] })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => server.close().closeAllConnections())
  for (const path of paths) await (await fetch(`http://127.0.0.1:${server.address().port}${path}`)).text()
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
    'GET /none/:id',
  ])
})

test("a request has Fastify's pattern", async () => {
  const app = fastify().register(async (scope) => void scope.get('/:slug/export', async () => ''), { prefix: '/teams' })
  await app.ready()
  expect(await namesOf(app.server, ['/teams/acme/export'])).toEqual(['GET /teams/:slug/export'])
})

test('with no framework, a request has its path with no id or secret', async () => {
  const paths = ['/api/v1/teams/7/export', '/oauth2/reset/aGVsbG9XbGQ', '/users/a@b.example/s3']
  expect(
    await namesOf(
      createServer((_, reply) => reply.end()),
      paths,
    ),
  ).toEqual(['GET /api/v1/teams/:id/export', 'GET /oauth2/reset/:id', 'GET /users/:id/s3'])
})
