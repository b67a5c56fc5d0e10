import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect } from 'vitest'
import { ClusterClient, OwnPod } from '../../src/platforms/kubernetes/own-pod.js'
import { EXAMPLE, ONE, sharedCluster, without } from '../support/deployment.js'
import { programs } from '../support/optional.js'
import { BLOAT, LIMIT, test, until } from '../support/world.js'

const COST = 'controller.kubernetes.io/pod-deletion-cost'
describe.concurrent.skipIf(!programs.Kubernetes)('on Kubernetes', () => {
  const { cluster, deploy } = sharedCluster()

  test('the example evicts a pod over its limit once its job has finished, and no crash is counted', async ({
    world,
  }) => {
    const pods = await deploy(world, EXAMPLE)
    expect((await world.saw({ event: 'boot' })).msg).toMatch(/435 MB for the pod\. It restarts by evicting its pod/)
    const job = await world.running({ leakMb: 395, gate: 'job' })
    const pod = pods.podOf(job)
    await world.saw({ event: 'restart' })
    expect((await pods.read(pod)).metadata.deletionTimestamp).toBeUndefined()
    world.open('job')
    await until(() => pod.isGone && pods.running.length === 2)
    expect([pod.exits, await job.getState()]).toEqual([[0], 'completed'])
    expect(world.lines({ event: 'platform' })).toEqual([])
  })

  test('a pod works on while its PodDisruptionBudget forbids an eviction, and goes once it is allowed', async ({
    world,
  }) => {
    const pods = await deploy(world, ONE.replace('maxUnavailable: 1', 'maxUnavailable: 0'), LIMIT)
    await world.work(BLOAT)
    expect((await world.saw({ event: 'not-allowed' })).msg).toMatch(/disruption budget.*keeps working/)
    await world.work()
    expect(world.lines({ state: 'draining' })).toEqual([])
    await pods.budget({ maxUnavailable: 1 })
    await until(() => pods.pods[0].isGone)
    expect(pods.pods[0].exits).toEqual([0])
  })

  test('a pod goes back to work if its budget is used up during the drain, and exits close to its quota', async ({
    world,
  }) => {
    const pods = await deploy(world, ONE, LIMIT)
    await world.running({ ...BLOAT, gate: 'job' })
    await world.saw({ event: 'restart' })
    await pods.budget({ maxUnavailable: 0 })
    world.open('job')
    await world.saw({ event: 'not-allowed' })
    await world.work({ leakMb: 300 })
    await until(() => pods.pods[0].exits.length > 0)
    expect([pods.pods[0].exits, pods.pods.length]).toEqual([[75], 1])
  })

  test('a pod that drains stays ready, so a scale-down takes an idle one', async ({ world }) => {
    const pods = await deploy(world, EXAMPLE, LIMIT)
    const pod = pods.podOf(await world.running({ ...BLOAT, gate: 'job' }))
    const idle = pods.pods.find((one) => one !== pod)
    await world.saw({ state: 'draining' })
    await cluster.send('PATCH', `${pods.path}/${idle.name}`, { metadata: { annotations: { [COST]: '-5' } } })
    for (const one of pods.pods) await pods.probe(one)
    await pods.scale(1)
    await until(() => pods.running.length === 1)
    expect(pods.running[0].name).toBe(pod.name)
  })

  test('of two pods that drain, with a budget for one, one is evicted', async ({ world }) => {
    const pods = await deploy(world, EXAMPLE, { ...LIMIT, JOBS_MAX_RESTARTING: '2' })
    await until(async () => (await pods.budget({})).status.disruptionsAllowed === 1)
    for (const count of [1, 2]) {
      await world.running({ ...BLOAT, gate: `job ${count}` })
      await world.saw({ app: 'state', state: 'draining' }, count)
    }
    for (const pod of pods.pods) await pods.probe(pod)
    await until(async () => {
      const { currentHealthy } = (await pods.budget({})).status
      const all = await Promise.all(pods.pods.map((pod) => pods.read(pod)))
      return (
        currentHealthy ===
        all.filter(({ status }) => status.conditions.some((one) => one.type === 'Ready' && one.status === 'True'))
          .length
      )
    })
    world.open('job 1')
    const refusals = () => world.lines({ event: 'not-allowed', pid: world.lines({ app: 'started' })[0].pid })
    await until(() => pods.pods.some(({ isGone }) => isGone) || refusals().length > 0)
    expect(refusals()).toEqual([])
  })

  test('with no Role a pod exits, and the Role that the doctor prints is the fix', async ({ world }) => {
    const pods = await deploy(world, without(ONE, /Role/), LIMIT)
    expect((await world.saw({ event: 'platform' })).msg).toMatch(/403.*restarts by exiting.*Role/)
    const { stdout } = await pods.exec('doctor')
    expect(stdout).not.toMatch(/heroku [a-z]|dyno/)
    await world.work(BLOAT)
    await world.saw({ app: 'ready' }, 2)
    expect(pods.pods[0].exits).toEqual([75])

    await cluster.create(pods.namespace, /^apiVersion.*?\n\n/ms.exec(stdout)[0])
    await world.work(BLOAT)
    await until(() => pods.pods[0].isGone)
    expect(pods.pods[0].exits).toEqual([75, 0])
  })

  test('a token that is no longer good means an exit, and a new one is read at once', async ({ world }) => {
    const pods = await deploy(world, ONE, LIMIT)
    const [pod] = pods.pods
    writeFileSync(join(pod.folder, 'token'), 'an-expired-token')
    await world.work(BLOAT)
    await world.saw({ event: 'platform', msg: /401/ })
    await pods.mountToken(pod)
    await world.work(BLOAT)
    await until(() => pod.isGone)
    expect([pod.exits, world.lines(/an-expired-token/)]).toEqual([[75, 0], []])
  })

  for (const [why, manifest, env, message] of [
    ['the API cannot be reached', ONE, { KUBERNETES_SERVICE_PORT: '1' }, /cannot be reached \(ECONNREFUSED\)/],
    ['JOBS_PLATFORM_API is off', ONE, { JOBS_PLATFORM_API: undefined }, /restarts by draining and exiting/],
    [
      'nothing would replace it',
      `${without(ONE, /Deployment/)}---
apiVersion: v1
kind: Pod
metadata: { name: lone }
spec: { serviceAccountName: worker, containers: [{ name: it, image: it, resources: { limits: { memory: 512Mi } } }] }`,
      { JOBS_PLATFORM_API: 'on' },
      /nothing would replace it/,
    ],
  ]) {
    test(`a pod exits where ${why}`, async ({ world }) => {
      const pods = await deploy(world, manifest, { ...LIMIT, ...env })
      await world.work(BLOAT)
      await world.saw({ app: 'ready' }, 2)
      expect([pods.pods.map(({ exits }) => exits), world.lines(message).length > 0]).toEqual([[[75]], true])
    })
  }

  test("an eviction does not reach a StatefulSet's next pod of the same name", async ({ world }) => {
    const pods = await deploy(world, ONE.replace('kind: Deployment', 'kind: StatefulSet'), LIMIT)
    const [first] = pods.pods
    const old = new OwnPod(new ClusterClient(first.folder, first.variables), first.name)
    await old.read()
    await world.work(BLOAT)
    await world.saw({ app: 'ready' }, 2)
    expect(pods.pods.map(({ name }) => name)).toEqual(['worker-0', 'worker-0'])
    // The old token has gone with its pod.
    writeFileSync(join(first.folder, 'token'), readFileSync(join(pods.pods[1].folder, 'token')))
    await expect(old.evict({ isDryRun: false })).rejects.toMatchObject({ status: 409 })
    await expect(old.setDeletionCost(5, { isDryRun: false })).rejects.toThrow(/uid/i)
  })

  for (const [when, preStopMs, seconds] of [
    ['', 0, 8],
    [', less what a preStop hook has used', 5000, 12],
  ]) {
    test(`a job is handed back before the pod's grace period ends${when}`, async ({ world }) => {
      const pods = await deploy(world, ONE.replace('PeriodSeconds: 120', `PeriodSeconds: ${seconds}`))
      pods.preStopMs = preStopMs
      const job = await world.running({ gate: 'never' })
      await pods.scale(0)
      await until(() => pods.pods[0].isGone)
      expect([pods.pods[0].exits, await job.getState()]).toEqual([[0], 'waiting'])
    })
  }

  test('a scale-down keeps the pod with a long job, whose cost falls again afterwards', async ({ world }) => {
    const pods = await deploy(world, EXAMPLE.replace('replicas: 2', 'replicas: 3'))
    const pod = pods.podOf(await world.running({ gate: 'job' }))
    const costOf = async (one) => (await pods.read(one)).metadata.annotations?.[COST]
    await until(async () => Number(await costOf(pod)) > 0)
    expect((await Promise.all(pods.pods.map(costOf))).filter(Boolean).length).toBe(1)
    await pods.scale(1)
    await until(() => pods.running.length === 1)
    expect(pods.running).toEqual([pod])
    world.open('job')
    await until(async () => (await costOf(pod)) === '0')
  })
})
