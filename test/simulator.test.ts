import { existsSync, readFileSync } from 'node:fs'
import Ajv from 'ajv'
import { describe, expect } from 'vitest'
import { ROUTES } from '../simulator/routes.js'
import { BLOAT, ROOT, test, until } from './support/world.js'

const SCHEMA = `${ROOT}/../shared/data/heroku-platform-api/schema.json`

describe.concurrent('the simulator', () => {
  test.skipIf(!existsSync(SCHEMA))("has only routes and replies that are in Heroku's schema", async ({ world }) => {
    await world.start({ processes: { worker: 'sleep 600' } })
    await world.heroku.scale('worker', 1)
    const { $schema, id, ...schema } = JSON.parse(readFileSync(SCHEMA, 'utf8'))
    const ajv = new Ajv({ strict: false, validateFormats: false, validateSchema: false, unicodeRegExp: false })
    const links = Object.entries(schema.definitions).flatMap(([name, { links = [] }]) =>
      links.map((link) => ({ name, ...link })),
    )
    const { api } = world.heroku
    const bodies = {
      formation: { quantity: 1 },
      'config-vars': { A: 'b' },
      features: { enabled: true },
      'log-drains': { url: 'https://example.com' },
      authorizations: { scope: ['write'] },
    }

    for (const route of Object.keys(ROUTES)) {
      const [method, path] = route.split(' ')
      const link = links.find(
        (one) => one.method === method && one.href.replace(/\{.*?\}/g, ':') === path.replace(/:\w+/g, ':'),
      )
      expect(link, route).toBeDefined()
      const subject = /formation/.test(path)
        ? 'worker'
        : /oauth/.test(path)
          ? [...api.tokens.values()].at(-1).id
          : /features/.test(path)
            ? 'preboot'
            : 'worker.1'
      const body =
        method === 'GET'
          ? undefined
          : JSON.stringify(Object.entries(bodies).find(([part]) => path.includes(part))?.[1] ?? {})
      const response = await fetch(api.url + path.replace(':app', 'example').replace(':id', subject), {
        method,
        body,
        headers: { Authorization: `Bearer ${api.token}` },
      })
      const reply = await response.json()
      const validate = ajv.compile({
        definitions: schema.definitions,
        allOf: [link.targetSchema ?? { $ref: `#/definitions/${link.name}` }],
      })
      expect([response.ok, validate(reply) || validate.errors], route).toEqual([true, true])
      if (link.name === 'config-var') continue
      const known = Object.keys(schema.definitions[link.name].properties)
      expect(known, route).toEqual(expect.arrayContaining(Object.keys([reply].flat()[0] ?? {})))
    }
  })

  test('logs R14 over the quota, and kills with R15 at twice that', async ({ world }) => {
    await world.withWorkers(1, {}, { quotaMb: 180, memoryLogMs: 200 })
    await world.work(BLOAT)
    await world.saw(/^Error R14/)
    await world.queue.add('job', { leakMb: 200 })
    await world.heroku.boots[0].exited
    expect([world.heroku.boots[0].exit, world.lines(/^Error R15/).length > 0]).toEqual(['SIGKILL', true])
  })

  for (const [plan, times, error] of [
    [{ generation: 'fir' }, 1.1, 'R15'],
    [{ size: 'private-S' }, 1.1, 'R15'],
    [{ size: 'performance-XL' }, 1.1, 'R14'],
    [{ size: 'performance-XL' }, 1.5, 'R15'],
  ]) {
    test(`on ${Object.values(plan)} gives ${error} at ${times} times the quota`, async ({ world }) => {
      const hold = `kept = Buffer.alloc(${times * 150 * 2 ** 20} - process.memoryUsage.rss(), 1), setTimeout(() => {}, 6e5)`
      await world.start({ processes: { worker: `node -e "${hold}"` }, quotaMb: 150, memoryLogMs: 200, ...plan })
      await world.heroku.scale('worker', 1)
      await world.saw(new RegExp(`^Error ${error}`), error === 'R14' ? 3 : 1)
      if (error === 'R15') await world.heroku.boots[0].exited
      expect(world.heroku.boots[0].exit).toBe(error === 'R15' ? 'SIGKILL' : undefined)
    })
  }

  test('restarts a first crash at once, and cools off after a second', async ({ world }) => {
    await world.start({ processes: { worker: 'false' } })
    await world.heroku.scale('worker', 1)
    await until(() => world.heroku.boots[1]?.state === 'crashed')
    await world.ok('ps')
    expect(world.heroku.boots).toHaveLength(2)
  })
})
