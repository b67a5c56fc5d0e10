import { describe, expect } from 'vitest'
import { ONE, sharedCluster, without } from '../../support/deployment.js'
import { programs } from '../../support/optional.js'
import { PLATFORMS } from '../../support/platforms.js'
import { cli, startUnnamed, supervise } from '../../support/supervisor.js'
import { BIN, test } from '../../support/world.js'

const WORKER = 'test/fixtures/worker.mjs'

describe.concurrent('a drill', () => {
  for (const id of Object.keys(PLATFORMS))
    test(`passes on ${id}, in that platform's words`, async ({ world }) => {
      await startUnnamed(world)
      const worker = supervise(world, PLATFORMS[id]())
      await world.registered(1)
      const { code, stdout, stderr } = await cli(world, 'drill mailer --confirm yes', PLATFORMS[id]())
      expect([code, worker.exits]).toEqual([0, [75]])
      expect(stdout + stderr).not.toMatch(/\bdynos?\b|heroku /i)
    })

  test.skipIf(!programs['Node 22'])('passes with a restart in place', async ({ world }) => {
    await startUnnamed(world)
    const env = PLATFORMS.railway()
    const worker = supervise(world, { ...env, IN_PLACE: '1' }, [WORKER], { program: programs['Node 22'] })
    await world.registered(1)
    expect([(await cli(world, 'drill mailer --confirm yes', env)).code, worker.exits]).toEqual([0, []])
  })

  test('does not make the process manager exit', async ({ world }) => {
    await startUnnamed(world)
    const manager = supervise(world, { HOSTNAME: 'box', MAX_RSS: '300MB' }, [BIN, 'run', WORKER])
    await world.registered(1)
    const { code, stdout } = await cli(world, 'drill box --confirm yes')
    expect([code, manager.exits]).toEqual([1, []])
    expect(stdout).toMatch(/process manager.*recycle/s)
  })
})

describe.concurrent.skipIf(!programs.Kubernetes)('on Kubernetes', () => {
  const { deploy } = sharedCluster()

  test('a drill goes through the API, and finds the replacement under its new name', async ({ world }) => {
    const pods = await deploy(world, ONE)
    const { json } = await pods.exec('drill worker --confirm yes --json')
    expect(json).toMatchObject({ ok: true, replacement: pods.pods[1].name })
    expect(json.steps.map(({ step }) => step).slice(-3)).toEqual(['API call', 'SIGTERM', 'replacement'])
  })

  test('a drill with no Role fails, and the pod goes on working', async ({ world }) => {
    const pods = await deploy(world, without(ONE, /Role/))
    const { json } = await pods.exec('drill worker --confirm yes --json')
    expect(json.failure).toMatchObject({ cause: expect.stringMatching(/403.*Role/), state: 'working' })
  })
})
