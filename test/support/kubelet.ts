// Stands in for the scheduler and the kubelet in one namespace. Each pod is a process, with a real service account token.
import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'

export class Kubelet {
  /** Each pod that it has run: `{ name, uid, folder, exits, child, isGone }`. */
  pods = []
  /** How long a preStop hook takes. */
  preStopMs = 0
  #isOver = false

  /** `env` is added to that of the manifest. */
  constructor(world, cluster, namespace, env = {}, script = 'test/fixtures/worker.mjs') {
    Object.assign(this, { world, cluster, namespace, env, script, path: `/api/v1/namespaces/${namespace}/pods` })
    const running = this.#run()
    world.cleanUps.push(this.stop)
    this.stopped = running
  }

  stop = () => {
    this.#isOver = true
    return this.stopped
  }

  get running() {
    return this.pods.filter(({ isGone, isStopping }) => !isGone && !isStopping)
  }

  read({ name }) {
    return this.cluster.send('GET', `${this.path}/${name}`)
  }

  async #run() {
    for (; !this.#isOver; await sleep(150)) {
      for (const object of (await this.cluster.send('GET', this.path)).items) {
        const pod = this.pods.find(({ uid }) => uid === object.metadata.uid)
        if (!object.metadata.deletionTimestamp && !pod) await this.#admit(object)
        if (object.metadata.deletionTimestamp && pod && !pod.isStopping) void this.#end(pod, object).catch(() => {})
      }
    }
  }

  async #admit(object) {
    const { name, uid } = object.metadata
    const pod = { name, uid, object, folder: join(this.world.folder, uid), exits: [] }
    await this.cluster.send('POST', `${this.path}/${name}/binding`, { metadata: { name }, target: { name: 'node' } })
    mkdirSync(pod.folder)
    writeFileSync(join(pod.folder, 'namespace'), this.namespace)
    writeFileSync(join(pod.folder, 'ca.crt'), this.cluster.ca)
    await this.mountToken(pod)
    const status = { phase: 'Running', conditions: [{ type: 'Ready', status: 'True' }] }
    await this.cluster.send('PATCH', `${this.path}/${name}/status`, { status })
    this.pods.push(pod)
    this.#start(pod)
  }

  /** As a readiness probe that has failed or passed often enough. */
  async probe({ name }) {
    const { port } = await this.world.saw({ dyno: name, port: /./ })
    const status = (await fetch(`http://127.0.0.1:${port}/ready`)).ok ? 'True' : 'False'
    await this.cluster.send('PATCH', `${this.path}/${name}/status`, {
      status: { conditions: [{ type: 'Ready', status }] },
    })
  }

  async mountToken({ name, uid, object, folder }) {
    const path = `/api/v1/namespaces/${this.namespace}/serviceaccounts/${object.spec.serviceAccountName}/token`
    const spec = { boundObjectRef: { apiVersion: 'v1', kind: 'Pod', name, uid } }
    writeFileSync(join(folder, 'token'), (await this.cluster.send('POST', path, { spec })).status.token)
  }

  #start(pod) {
    const [{ env = [], resources }] = pod.object.spec.containers
    const variables = {
      ...Object.fromEntries(env.map(({ name, value }) => [name, value])),
      // In place of the cgroup, the Secret and the pod's own network.
      MEMORY_AVAILABLE: resources.limits.memory,
      REDIS_URL: this.world.server.url,
      JOBS_LIVENESS_PORT: '0',
      JOBS_LIVENESS_HOST: '127.0.0.1',
      HOSTNAME: pod.name,
      KUBERNETES_SERVICE_HOST: '127.0.0.1',
      KUBERNETES_SERVICE_PORT: String(this.cluster.port),
      JOBS_KUBERNETES_ACCOUNT_DIR: pod.folder,
      JOBS_CHECK_INTERVAL: '100ms',
      ...this.env,
    }
    pod.variables = variables
    pod.child = this.world.spawn([this.script], variables, { label: pod.name })
    void pod.child.ended.then(({ code, signal }) => {
      pod.exits.push(code ?? signal)
      if (!pod.isStopping && !this.#isOver && signal !== 'SIGKILL') this.#start(pod)
    })
  }

  async #end(pod, { metadata }) {
    pod.isStopping = true
    const kill = setTimeout(() => pod.child.kill('SIGKILL'), metadata.deletionGracePeriodSeconds * 1000)
    await sleep(this.preStopMs)
    pod.child.kill('SIGTERM')
    await pod.child.ended
    clearTimeout(kill)
    await this.cluster.send('DELETE', `${this.path}/${pod.name}`, { gracePeriodSeconds: 0 })
    pod.isGone = true
  }
}
