// This process's own pod, in the cluster's API.

import { request } from 'node:https'
import { join } from 'node:path'
import { clip, formatDuration, parseObject, plain } from '../../base/text.js'
import { afterFreeTime } from '../../base/time.js'
import { ApiError, NotAllowedYet } from '../../core/platform.js'
import { readText } from '../../machine/processes.js'
import type { Variables } from '../../settings/read.js'

const COST = 'controller.kubernetes.io/pod-deletion-cost'
/** These make a new pod in place of an evicted one. A Job would count it as failed. */
const REPLACERS = ['ReplicaSet', 'StatefulSet', 'DaemonSet', 'ReplicationController']
/** After a preStop hook that used up the grace period, the kubelet still waits this long. */
const LEAST_GRACE_MS = 2000

interface Pod {
  metadata: {
    uid: string
    annotations?: Record<string, string>
    ownerReferences?: { kind: string; controller?: boolean }[]
    deletionTimestamp?: string
    deletionGracePeriodSeconds?: number
  }
  spec: { terminationGracePeriodSeconds?: number }
}

export class OwnPod {
  /** From SIGTERM to SIGKILL. Undefined until the pod has been read. */
  graceMs: number | undefined
  /** The kind of its controller. */
  owner: string | undefined
  deletionCost = 0
  /** A StatefulSet's next pod has the same name, so each write names the UID too. */
  #uid: string | undefined

  constructor(
    private readonly client: ClusterClient,
    private readonly hostName: string,
  ) {}

  get namespace(): string {
    return this.client.read('namespace')
  }

  get serviceAccount(): string | undefined {
    return this.#claims.serviceaccount?.name
  }

  /** A mounted token names its pod. The host name is another with `hostNetwork` or `spec.hostname`. */
  get #claims(): { pod?: { name: string; uid: string }; serviceaccount?: { name: string } } {
    const payload = Buffer.from(this.client.read('token').split('.')[1] ?? '', 'base64url').toString()
    return parseObject<{ 'kubernetes.io'?: object }>(payload)?.['kubernetes.io'] ?? {}
  }

  get #name(): string {
    return this.#claims.pod?.name ?? this.hostName
  }

  get #path(): string {
    return `/api/v1/namespaces/${encodeURIComponent(this.namespace)}/pods/${encodeURIComponent(this.#name)}`
  }

  async read(): Promise<void> {
    const { body, at } = await this.client.send<Pod>('GET', this.#path)
    const { metadata, spec } = body
    this.#uid ??= this.#claims.pod?.uid ?? metadata.uid
    if (metadata.uid !== this.#uid) throw new ApiError('Another pod has its name now', 409, false)
    this.owner = metadata.ownerReferences?.find(({ controller }) => controller)?.kind
    this.deletionCost = Number(metadata.annotations?.[COST]) || 0
    this.graceMs = graceMsOf(metadata, spec, at)
  }

  /** Rejects with `NotAllowedYet` while a PodDisruptionBudget forbids it. */
  async evict({ isDryRun }: { isDryRun: boolean }): Promise<void> {
    if (this.graceMs === undefined) await this.read()
    if (!REPLACERS.includes(this.owner ?? ''))
      throw new Error('No Deployment, StatefulSet or DaemonSet owns this pod, so nothing would replace it')
    const eviction = {
      apiVersion: 'policy/v1',
      kind: 'Eviction',
      metadata: { name: this.#name, namespace: this.namespace },
      deleteOptions: { preconditions: { uid: this.#uid }, dryRun: isDryRun ? ['All'] : undefined },
    }
    await this.client
      .send('POST', `${this.#path}/eviction${isDryRun ? '?dryRun=All' : ''}`, eviction)
      .catch((error) => {
        throw error instanceof ApiError && error.status === 429 ? new NotAllowedYet(error.message) : error
      })
  }

  async setDeletionCost(cost: number, { isDryRun }: { isDryRun: boolean }): Promise<void> {
    const patch = { metadata: { uid: this.#uid, annotations: { [COST]: String(cost) } } }
    await this.client.send('PATCH', `${this.#path}${isDryRun ? '?dryRun=All' : ''}`, patch)
    if (!isDryRun) this.deletionCost = cost
  }
}

/** A deletion can have a grace period of its own, and a preStop hook uses it up before the SIGTERM. */
function graceMsOf(metadata: Pod['metadata'], spec: Pod['spec'], now: number): number {
  const wholeMs = 1000 * (metadata.deletionGracePeriodSeconds ?? spec.terminationGracePeriodSeconds ?? 30)
  // Both times are in whole seconds, so this may be a second off.
  const leftMs = Date.parse(metadata.deletionTimestamp ?? '') - now
  return Math.max(LEAST_GRACE_MS, leftMs < wholeMs - 1000 ? leftMs - 1000 : wholeMs)
}

// Requests to the cluster's API with the pod's service account. The official client is larger than our whole package.

const TIMEOUT_MS = 5000
const LONGEST_REPLY = 4_000_000

export interface ClusterReply<Body> {
  body: Body
  /** By the server's clock, in whole seconds. */
  at: number
}

export class ClusterClient {
  constructor(
    private readonly folder: string,
    private readonly env: Variables,
  ) {}

  /** Each is read anew, since the kubelet replaces the token every hour. Empty if it is missing. */
  read(file: 'token' | 'ca.crt' | 'namespace'): string {
    return readText(join(this.folder, file)).trim()
  }

  /** Rejects with an `ApiError`. It goes through no proxy, and keeps no process alive. */
  async send<Body>(method: 'GET' | 'POST' | 'PATCH', path: string, body?: object): Promise<ClusterReply<Body>> {
    const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port } = this.env
    if (!host) throw new ApiError('KUBERNETES_SERVICE_HOST is not set', undefined, false)
    const missing = (['token', 'ca.crt', 'namespace'] as const).find((file) => !this.read(file))
    if (missing) throw new ApiError(`${join(this.folder, missing)} cannot be read`, 401, false)
    const token = this.read('token')
    const headers = {
      Authorization: `Bearer ${token}`,
      Accept: 'application/json',
      'Content-Type': method === 'PATCH' ? 'application/merge-patch+json' : 'application/json',
    }
    const options = { host, port: port || 443, method, path, headers, ca: this.read('ca.crt'), agent: false }
    const { status, text, date } = await exchange(options, body && JSON.stringify(body)).catch((error) => {
      const why = error.code ?? error.message
      throw new ApiError(`The Kubernetes API at ${plain(host)} cannot be reached (${why})`, undefined, false)
    })
    const reply = parseObject<Body & { message?: unknown }>(text)
    if (status < 300 && reply) return { body: reply, at: Date.parse(date ?? '') || Date.now() }
    const why =
      typeof reply?.message === 'string' ? ` (${clip(plain(reply.message.replaceAll(token, '***')), 300)})` : ''
    throw new ApiError(`The Kubernetes API answered ${status}${why}`, status, false)
  }
}

function exchange(options: object, body: string | undefined): Promise<{ status: number; text: string; date?: string }> {
  return new Promise((resolve, reject) => {
    const sent = request(options, (response) => {
      let text = ''
      response.setEncoding('utf8').on('error', reject)
      response.on('data', (chunk) => {
        text += chunk
        if (text.length > LONGEST_REPLY) sent.destroy(new Error('its reply is too long'))
      })
      response.on('end', () => resolve({ status: response.statusCode ?? 0, text, date: response.headers.date }))
    })
    const stopTimer = afterFreeTime(TIMEOUT_MS, () =>
      sent.destroy(new Error(`no reply in ${formatDuration(TIMEOUT_MS)}`)),
    )
    sent.on('socket', (socket) => socket.unref())
    sent.on('error', reject).on('close', stopTimer).end(body)
  })
}
