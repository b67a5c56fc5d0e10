// The example's manifest, on a real API server with real controllers. Only the kubelet is a stand-in.
import { randomUUID } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, beforeAll } from 'vitest'
import { Cluster } from './cluster.js'
import { Kubelet } from './kubelet.js'
import { BIN, ROOT } from './world.js'

export const EXAMPLE = readFileSync(join(ROOT, 'examples/kubernetes/worker.yaml'), 'utf8')
export const ONE = EXAMPLE.replace('replicas: 2', 'replicas: 1')
export const without = (manifest, kinds) =>
  manifest
    .split(/^---$/m)
    .filter((yaml) => !kinds.test(/^kind: (.+)/m.exec(yaml)[1]))
    .join('---')

/** For the tests of one `describe`. */
export function sharedCluster() {
  const cluster = new Cluster()
  beforeAll(() => cluster.start())
  afterAll(() => cluster.stop())

  async function deploy(world, manifest, env, count = Number(/replicas: (\d+)/.exec(manifest)?.[1] ?? 1)) {
    const namespace = randomUUID()
    await cluster.send('POST', '/api/v1/namespaces', { metadata: { name: namespace } })
    await cluster.create(namespace, manifest)
    await world.start()
    const kubelet = new Kubelet(world, cluster, namespace, env)
    await world.saw({ app: 'ready' }, count)
    const at = (group, path) => `/apis/${group}/v1/namespaces/${namespace}/${path}`
    return Object.assign(kubelet, {
      budget: (spec) => cluster.send('PATCH', at('policy', 'poddisruptionbudgets/worker'), { spec }),
      scale: (replicas) => cluster.send('PATCH', at('apps', 'deployments/worker'), { spec: { replicas } }),
      podOf: ({ line }) => kubelet.pods.find(({ name }) => name === line.dyno),
      /** As with kubectl exec. */
      exec: (words) => world.spawn([BIN, ...words.split(' ')], kubelet.running[0].variables, { label: '' }).ended,
    })
  }

  return { cluster, deploy }
}
