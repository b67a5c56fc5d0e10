// The platforms where an instance is restarted by exiting, one row each. docs/reference/platforms.md has the same facts.
import { basename, extname, join } from 'node:path'
import { looksOneOff, typeOf } from '../base/dyno-name.js'
import { MB, parseObject } from '../base/text.js'
import { readText } from '../machine/processes.js'
import { instanceName, madeUpInstanceId } from '../settings/environment.js'
import type { Variables } from '../settings/read.js'
import type { PlatformRow } from './exit-only.js'

/** The hash of a Deployment's template has a digit or no vowel, which tells it from a word of the name. */
const OF_DEPLOYMENT = /^(.+)-(?=[a-z]*\d|[^aeiou-]+-)[a-z0-9]{5,10}-[a-z0-9]{5}$/
const OF_STATEFUL_SET = /^(.+)-\d{1,4}$/
const OF_DAEMON_SET_OR_JOB = /^(.+)-[b-df-hj-np-tv-xz24-9]{5}$/
const LOOKS_GENERATED = /^(.+)-[a-z0-9]{5,10}-[a-z0-9]{5}$/

export const KUBERNETES: PlatformRow = {
  id: 'kubernetes',
  name: 'Kubernetes',
  noun: 'pod',
  isHere: (env) => Boolean(env.KUBERNETES_SERVICE_HOST),
  place(env, { kubernetesAccountDir }) {
    const name = instanceName(env)
    const [owner] = [OF_DEPLOYMENT, OF_STATEFUL_SET, OF_DAEMON_SET_OR_JOB, LOOKS_GENERATED].flatMap(
      (form) => form.exec(name)?.[1] ?? [],
    )
    return {
      name,
      type: owner,
      app: readText(join(kubernetesAccountDir, 'namespace')).trim(),
      isRenamed: owner !== undefined && !OF_STATEFUL_SET.test(name),
    }
  },
  killsAtQuota: true,
  shutdown: { defaultMs: 30_000, setting: 'terminationGracePeriodSeconds' },
  exitCost: {
    text: 'Kubernetes counts each exit as a crash, and backs off if they repeat. With JOBS_PLATFORM_API=on the pod is evicted instead.',
    tolerated: 2,
    // The kubelet forgets its back-off once a container has run for this long.
    quickMs: 600_000,
  },
  set: (assignment) => `Add ${assignment} to the container's env in the manifest, or use kubectl set env.`,
  setQuota: 'Give the container resources.limits.memory, or set MEMORY_AVAILABLE, in MB.',
  logs: (name, { app }) => `kubectl logs ${name}${app ? ` --namespace ${app}` : ''}`,
}

const TEN_MINUTES_MS = 600_000
const DOCKER_HOST_NAME = /^[0-9a-f]{12}$/

const numberIn = (text: string | undefined, unit = 1): number | undefined =>
  Number(text) > 0 && Number.isFinite(Number(text)) ? Number(text) * unit : undefined

const FLY: PlatformRow = {
  id: 'fly',
  name: 'Fly',
  noun: 'Machine',
  isHere: (env) => Boolean(env.FLY_MACHINE_ID || env.FLY_ALLOC_ID),
  place: (env) => ({
    name: env.FLY_MACHINE_ID || env.FLY_ALLOC_ID,
    type: env.FLY_PROCESS_GROUP || env.FLY_APP_NAME,
    app: env.FLY_APP_NAME,
    quotaBytes: numberIn(env.FLY_VM_MEMORY_MB, MB),
    isOneOff: env.RELEASE_COMMAND === '1',
  }),
  sharedVariables: ['FLY_MACHINE_ID'],
  killsAtQuota: true,
  // Fly gives up after 10 exits in 5 minutes, which the usual backoff stays well under.
  shutdown: { defaultMs: 5000, setting: 'kill_timeout in fly.toml' },
  set: (assignment) => `Run fly secrets set ${assignment}, or put it under [env] in fly.toml.`,
  logs: (name) => `fly logs --machine ${name}`,
}

const RENDER: PlatformRow = {
  id: 'render',
  name: 'Render',
  noun: 'instance',
  isHere: (env) => Boolean(env.RENDER_INSTANCE_ID || (env.RENDER === 'true' && env.RENDER_SERVICE_NAME)),
  place: (env) => ({
    name: env.RENDER_INSTANCE_ID,
    type: env.RENDER_SERVICE_NAME,
    isRenamed: true,
    isOneOff: env.RENDER_SERVICE_TYPE === 'cron',
  }),
  killsAtQuota: true,
  shutdown: { defaultMs: 30_000, setting: 'maxShutdownDelaySeconds in render.yaml' },
  set: (assignment) =>
    `Set ${assignment} on the service's Environment page in Render, or under envVars in render.yaml.`,
  logs: (name) => `the logs of ${name} in Render`,
}

const RAILWAY: PlatformRow = {
  id: 'railway',
  name: 'Railway',
  noun: 'replica',
  // `railway run` gives a laptop the service's other variables.
  isHere: (env) => Boolean(env.RAILWAY_REPLICA_ID),
  place: (env) => ({
    name: env.RAILWAY_REPLICA_ID,
    type: env.RAILWAY_SERVICE_NAME,
    app: [env.RAILWAY_PROJECT_NAME, env.RAILWAY_ENVIRONMENT_NAME].filter(Boolean).join('/'),
    deadlineMs: numberIn(env.RAILWAY_DEPLOYMENT_DRAINING_SECONDS, 1000),
    isRenamed: true,
  }),
  killsAtQuota: true,
  shutdown: { defaultMs: 0, setting: 'RAILWAY_DEPLOYMENT_DRAINING_SECONDS', isReadByGuard: true },
  exitCost: {
    text: 'Railway counts each exit as a crash, and by default leaves a replica down after 10.',
    restarts: 10,
    tolerated: 2,
    quickMs: TEN_MINUTES_MS,
  },
  set: (assignment) => `Run railway variable set ${assignment}.`,
  logs: () => 'railway logs',
}

const SCALINGO: PlatformRow = {
  id: 'scalingo',
  name: 'Scalingo',
  noun: 'container',
  isHere: (env) => /-\d+$/.test(env.CONTAINER ?? '') && Boolean(env.CONTAINER_MEMORY || env.SCALINGO_APPLICATION_ID),
  place: (env) => ({
    name: env.CONTAINER,
    type: env.CONTAINER?.replace(/-\d+$/, ''),
    app: env.APP,
    quotaBytes: numberIn(env.CONTAINER_MEMORY),
    isOneOff: /^(one-off|postdeploy)-/.test(env.CONTAINER ?? ''),
  }),
  sharedVariables: ['CONTAINER', 'HOSTNAME'],
  hasProcessTypes: true,
  shutdown: { deadlineMs: 30_000 },
  exitCost: {
    text: 'Scalingo counts each exit as a crash. When crashes come within 10 minutes of each other, it waits longer each time, and then leaves the container down.',
    restarts: 12,
    forgetsAfterMs: TEN_MINUTES_MS,
    // The exit before the quick ones counts too, and the third in a row costs 5 minutes.
    tolerated: 1,
    quickMs: TEN_MINUTES_MS,
  },
  set: (assignment, { app = 'APP' }) => `Run scalingo --app ${app} env-set ${assignment}, and restart the app.`,
  logs: (name, { app = 'APP' }) => `scalingo --app ${app} logs --filter ${name}`,
}

/** Dokku sets DYNO as Heroku does. Before 0.38 it also keeps some of its own settings in the app's variables. */
function isDokku(env: Variables, hasFile: (file: string) => boolean): boolean {
  if (!env.DYNO) return false
  const hasOwnVariable = Object.keys(env).some((name) => /^DOKKU_(APP_|PROXY_|DOCKER|GIT_REV|CHECKS_|PORT)/.test(name))
  if (hasOwnVariable || hasFile('/bin/herokuish')) return true
  // Taken for Dokku, a dyno on Heroku would exit and meet the crash cool-off, so one weak sign is not enough.
  return Boolean(env.GIT_REV) && !env.HEROKU_API_TOKEN && !env.HEROKU_API_KEY && isDocker(env, hasFile)
}

const DOKKU: PlatformRow = {
  id: 'dokku',
  name: 'Dokku',
  noun: 'container',
  isHere: isDokku,
  place: (env, { dyno = env.DYNO }) => ({
    name: dyno,
    isOneOff: dyno !== undefined && ((looksOneOff(dyno) && typeOf(dyno) !== 'scheduler') || typeOf(dyno) === 'cron'),
  }),
  sharedVariables: ['DYNO', 'HOSTNAME'],
  hasProcessTypes: true,
  shutdown: { defaultMs: 30_000, setting: 'stop-timeout-seconds' },
  exitCost: {
    text: 'Dokku counts each exit as a crash, and by default (on-failure:10) leaves a container down after 10.',
    restarts: 10,
    tolerated: 2,
    quickMs: TEN_MINUTES_MS,
  },
  set: (assignment) => `Run dokku config:set APP ${assignment}.`,
  setQuota: 'Run dokku resource:limit --memory 512m APP, or set MEMORY_AVAILABLE, in MB.',
  logs: (name) => `dokku logs APP --ps ${typeOf(name)}`,
}

const CLOUD_RUN: PlatformRow = {
  id: 'cloud-run',
  name: 'Cloud Run',
  noun: 'instance',
  // Knative sets K_SERVICE in any cluster.
  isHere: (env) =>
    Boolean(env.CLOUD_RUN_WORKER_POOL || env.CLOUD_RUN_JOB || (env.K_SERVICE && !env.KUBERNETES_SERVICE_HOST)),
  place(env) {
    const type = env.CLOUD_RUN_WORKER_POOL || env.CLOUD_RUN_JOB || env.K_SERVICE
    // Every instance may be `localhost`, and only the metadata server has its id.
    const hasName = env.HOSTNAME && env.HOSTNAME !== 'localhost'
    const name = hasName ? env.HOSTNAME : `${type ?? 'instance'}-${madeUpInstanceId(env)}`
    return { name, type, isRenamed: true, isOneOff: Boolean(env.CLOUD_RUN_JOB) }
  },
  killsAtQuota: true,
  shutdown: { deadlineMs: 10_000 },
  set: (assignment) => `Deploy it again with gcloud run and --update-env-vars ${assignment}.`,
  logs: () => 'its logs in the Cloud Run console',
}

const ECS: PlatformRow = {
  id: 'ecs',
  name: 'ECS',
  noun: 'task',
  isHere: (env) => Boolean(env.ECS_CONTAINER_METADATA_URI_V4 || env.ECS_CONTAINER_METADATA_URI),
  place(env) {
    // The address is only read as text. It ends in an id for the container, which on Fargate begins with the task's.
    const id = /\/v\d\/([\w-]+)/.exec(env.ECS_CONTAINER_METADATA_URI_V4 || env.ECS_CONTAINER_METADATA_URI || '')?.[1]
    const file = parseObject<{ TaskDefinitionFamily?: string }>(readText(env.ECS_CONTAINER_METADATA_FILE ?? ''))
    // No variable names the service, and tasks that run the same script most likely belong to one.
    const script = basename(process.argv[1] ?? '', extname(process.argv[1] ?? ''))
    return {
      name: id,
      type: env.COPILOT_SERVICE_NAME || file?.TaskDefinitionFamily || script,
      isRenamed: true,
    }
  },
  sharedVariables: ['ECS_CONTAINER_METADATA_URI_V4'],
  killsAtQuota: true,
  shutdown: { defaultMs: 30_000, setting: 'stopTimeout in the task definition' },
  set: (assignment) => `Add ${assignment} to the container's environment in the task definition.`,
  setQuota: 'Give the container a memory limit in the task definition, or set MEMORY_AVAILABLE, in MB.',
  logs: (name) => `the log stream of ${name} in CloudWatch`,
}

export const OTHER: PlatformRow = {
  id: 'other',
  name: 'the platform',
  noun: 'instance',
  isHere: () => true,
  place: (_env, { dyno }) => ({ name: dyno }),
  shutdown: {},
  set: (assignment) => `Set ${assignment} in its environment.`,
  logs: (name) => `the log of ${name}`,
}

function isDocker(env: Variables, hasFile: (file: string) => boolean): boolean {
  if (DOCKER_HOST_NAME.test(instanceName(env))) return true
  // A machine that was made from an image has the file too, and Docker always sets the variable.
  return Boolean(env.HOSTNAME) && (hasFile('/.dockerenv') || hasFile('/run/.containerenv'))
}

/** One kind of `other`. */
export const DOCKER: PlatformRow = {
  ...OTHER,
  id: 'docker',
  name: 'Docker',
  noun: 'container',
  isHere: isDocker,
  shutdown: { defaultMs: 10_000, setting: 'stop_grace_period (or docker run --stop-timeout)' },
  exitCost: {
    text: 'That needs a restart policy, and on-failure:N leaves a container down after N exits. Use unless-stopped, or Node 22.15 or later, which needs no exit.',
    tolerated: 3,
    quickMs: TEN_MINUTES_MS,
  },
  set: (assignment) => `Pass -e ${assignment} to docker run, or put it under environment in the Compose file.`,
  setQuota: 'Pass --memory to docker run (mem_limit in Compose), or set MEMORY_AVAILABLE, in MB.',
  logs: (name) => `docker logs ${name}`,
}

/** These win over DYNO, which an app that has left Heroku may still set. */
export const BEFORE_HEROKU = [FLY, RENDER, RAILWAY, SCALINGO, DOKKU]
/** Heroku's Fir and Render run on Kubernetes, so it comes after them. */
export const ROWS = [...BEFORE_HEROKU, CLOUD_RUN, ECS, KUBERNETES, DOCKER, OTHER]
