// Kubernetes with JOBS_PLATFORM_API on: a pod evicts itself, and knows its grace period.
import { messageOf } from '../../base/text.js'
import { cancel, every, ignore } from '../../base/time.js'
import { ApiError, type Attendee, NotAllowedYet, type Platform, type Warning } from '../../core/platform.js'
import { instanceName } from '../../settings/environment.js'
import type { Variables } from '../../settings/read.js'
import type { Settings } from '../../settings/table.js'
import { ClusterClient, OwnPod } from './own-pod.js'

const LOOK_MS = 1000
/** After a fault, the API is tried again this often. */
const RETRY_MS = 30_000

/** Settings are read again whenever options are added, and what is known of the pod must outlast that. */
const known = new Map<string, { pod: OwnPod; warning?: Warning }>()

export function withClusterApi(base: Platform, settings: Settings, env: Variables): Platform {
  const folder = settings.kubernetesAccountDir
  const state = known.get(folder) ?? { pod: new OwnPod(new ClusterClient(folder, env), instanceName(env)) }
  known.set(folder, state)
  const { pod } = state

  /** Tries each request that the guard will need, and changes nothing. */
  async function inspect(): Promise<void> {
    let result = 'So it restarts by exiting, and does not know its grace period.'
    try {
      await pod.read()
      result = 'So it restarts by exiting.'
      await pod.evict({ isDryRun: true }).catch((error) => error instanceof NotAllowedYet || Promise.reject(error))
      result = 'So a scale-down may remove it while it runs a long job.'
      if (pod.owner === 'ReplicaSet') await pod.setDeletionCost(pod.deletionCost, { isDryRun: true })
      state.warning = undefined
    } catch (error) {
      state.warning = { check: 'kubernetes', detail: `${messageOf(error)}. ${result}`, fix: fixFor(error, pod) }
    }
  }

  function attend({ oldestJobMs, onChange }: Attendee): () => void {
    const cost = new DeletionCost()
    let inspectAt = 0
    let isBusy = false
    const look = async (): Promise<void> => {
      if (performance.now() >= inspectAt) {
        await inspect()
        inspectAt = state.warning ? performance.now() + RETRY_MS : Number.POSITIVE_INFINITY
        onChange()
      }
      const ageMs = pod.owner === 'ReplicaSet' && !settings.dryRun ? oldestJobMs() : undefined
      const next = ageMs === undefined ? undefined : cost.next(pod.deletionCost, ageMs, performance.now())
      if (next === undefined) return
      await pod.setDeletionCost(next, { isDryRun: false }).catch(() => {
        if (!state.warning) inspectAt = 0
      })
    }
    const lookOnce = async (): Promise<void> => {
      if (isBusy) return
      isBusy = true
      await look().catch(ignore)
      isBusy = false
    }
    const timer = every(LOOK_MS, lookOnce)
    void lookOnce()
    return () => cancel(timer)
  }

  /** The error has the fix, for the log and the drill. */
  const evict = (isDryRun: boolean): Promise<void> =>
    pod.evict({ isDryRun }).catch((error) => {
      if (error instanceof NotAllowedYet) throw error
      // This pod has been deleted already, so its SIGTERM is on the way.
      if (!isDryRun && pod.owner && error instanceof ApiError && [404, 409].includes(error.status ?? 0)) return
      throw new Error(`${messageOf(error)}. ${fixFor(error, pod).split('\n')[0]?.replace(/\.$/, '')}`)
    })

  return {
    ...base,
    identify(given) {
      const instance = base.identify(given)
      return { ...instance, recorded: { ...instance.recorded, usesApi: true } }
    },
    shutdown: {
      ...base.shutdown,
      get deadlineMs() {
        return pod.graceMs
      },
      onSignal: () => void pod.read().catch(ignore),
    },
    api: {
      problem: undefined,
      fallsBackToExit: true,
      warmUp: async () => {},
      tryOut: () => evict(true),
      call: () => evict(false),
      // An eviction names the pod's UID, so it cannot reach a replacement.
      isReplaced: async () => false,
      // A preStop hook runs first.
      mayLinger: async () => true,
    },
    endsAllProcesses: true,
    advice: {
      ...base.advice,
      howItRestarts: 'It restarts by evicting its pod through the Kubernetes API.',
      lateSigterm: 'A preStop hook runs first',
    },
    attend,
    inspect,
    warnings: () => (state.warning ? [state.warning] : []),
  }
}

function fixFor(error: unknown, { namespace, serviceAccount = 'default' }: OwnPod): string {
  if (!(error instanceof ApiError)) return 'Run it in a Deployment, or turn JOBS_PLATFORM_API off.'
  if (error.status === 401)
    return 'Give the pod a current token: set automountServiceAccountToken to true, or check JOBS_KUBERNETES_ACCOUNT_DIR.'
  if (error.status === 404) return "Make the pod's host name its own name, or mount a token that is bound to the pod."
  if (/more than one PodDisruptionBudget/i.test(error.message))
    return 'Let only one PodDisruptionBudget select the pod.'
  if (error.status !== 403) return 'Check that the API server is up, and that no NetworkPolicy keeps the pod from it.'
  return `Give its service account a Role that allows get and patch on pods, and create on pods/eviction.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: { name: heroku-jobs, namespace: "${namespace}" }
rules:
  - { apiGroups: [""], resources: [pods], verbs: [get, patch] }
  - { apiGroups: [""], resources: [pods/eviction], verbs: [create] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: { name: "heroku-jobs-${serviceAccount}", namespace: "${namespace}" }
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: heroku-jobs }
subjects: [{ kind: ServiceAccount, name: "${serviceAccount}", namespace: "${namespace}" }]`
}

// When to tell Kubernetes how much work a pod would lose. Each write goes to etcd and to every watcher of pods. Pure.

/** The cost is the last of these ages that the oldest job has reached, in seconds. */
const STEPS_S = [5, 60, 600, 3600]
/** A pause between two long jobs is not worth two writes. */
const LOWER_AFTER_MS = 10_000
/** After a few writes at once, one more is allowed each time that this has passed. */
const WRITE_EVERY_MS = 60_000
const WRITES_AT_ONCE = 4

export class DeletionCost {
  #lowerSince: number | undefined
  /** When the writes so far would have been made, at the steady pace. */
  #paidAt = Number.NEGATIVE_INFINITY

  /** The cost to write now, if any. */
  next(written: number, oldestJobMs: number, now: number): number | undefined {
    const cost = STEPS_S.findLast((seconds) => oldestJobMs >= seconds * 1000) ?? 0
    this.#lowerSince = cost < written ? (this.#lowerSince ?? now) : undefined
    const isDue = cost > written || now - (this.#lowerSince ?? now) >= LOWER_AFTER_MS
    // The last write is kept for a rise, since a cost that is too low can interrupt a job.
    const allowed = cost > written ? WRITES_AT_ONCE : WRITES_AT_ONCE - 1
    if (!isDue || this.#paidAt - now > (allowed - 1) * WRITE_EVERY_MS) return undefined
    this.#paidAt = Math.max(this.#paidAt, now) + WRITE_EVERY_MS
    return cost
  }
}
