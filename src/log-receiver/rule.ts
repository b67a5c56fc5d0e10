// The R14 rule: one episode on the current boot of a dyno gives one restart.
import { randomUUID } from 'node:crypto'
import { looksOneOff, typeOf } from '../base/dyno-name.js'
import type { Level } from '../base/log.js'
import { formatBytes, messageOf } from '../base/text.js'
import { ignore, steadyNow } from '../base/time.js'
import { callAgeMs, keepRenewing, LINGERS_MS, lock, noteCall } from '../core/fleet/locks.js'
import { type Cause, newOrder, PICK_UP_MS, sendOrder } from '../core/fleet/orders.js'
import { lastEnded, listProcesses, originOf, originsOf } from '../core/fleet/registry.js'
import { Notifier } from '../features/notices/worker.js'
import { restartUnguarded } from '../operator/dynos/restart-unguarded.js'
import { type Dyno, dynosOf, type Fleet, note, platformOfDyno } from '../operator/fleet.js'
import { listSidekiqs } from '../operator/sidekiq.js'
import { isOneOff } from '../platforms/heroku/formation.js'
import type { Settings } from '../settings/table.js'
import type { Alert } from './lines.js'

export type RuleVerdict = 'ordered' | 'restarting' | 'repeat' | 'stale' | 'ignored' | 'dry run' | 'under the threshold'

/** The old boot may log for this long beside its replacement, under the same name. */
const OVERLAP_MS = 35_000
/** How long a log service may take to send an alert. */
const LATE_MS = 300_000
const REMINDER_MS = 300_000

export class Rule {
  readonly #closing = new AbortController()
  readonly #restarts = new Set<Promise<unknown>>()
  /** A dry run takes no locks, which would hold back a real receiver. */
  readonly #said = new Map<string, number>()
  /** By dyno, for those that we restart ourselves. */
  readonly #overQuotaAt = new Map<string, number>()
  readonly #notifier: Notifier | undefined

  constructor(
    private readonly fleet: Fleet,
    private readonly settings: Settings,
    private readonly tell: (level: Level, message: string, fields: object) => void,
  ) {
    const { notifyUrl: url, appName: app, release } = settings
    const onFault = (message: string): void => tell('warn', message, { event: 'notify' })
    if (url) this.#notifier = new Notifier({ url, sender: { app, release }, store: () => fleet.store, onFault })
  }

  /** Costs no Redis call. */
  matters({ dyno, code, bytes = 0, quotaBytes }: Alert): boolean {
    if (code === 'restart') return !this.settings.dryRun && this.settings.restartUnguarded.includes(typeOf(dyno))
    const threshold = this.settings.logThreshold
    if (code !== 'sample' || !threshold) return code !== 'sample'
    return (
      bytes >
      ('bytes' in threshold ? threshold.bytes : ((quotaBytes ?? Number.POSITIVE_INFINITY) * threshold.percent) / 100)
    )
  }

  async apply(alert: Alert): Promise<RuleVerdict> {
    if (!this.matters(alert)) return 'under the threshold'
    const { store, heroku } = this.fleet
    const { dyno: name } = alert
    if (alert.code === 'restart') {
      if (Date.now() - alert.at < LINGERS_MS) await noteCall(store, name, [name])
      return 'ignored'
    }
    const cause = causeOf(alert)
    const record = (verdict: RuleVerdict, why: string): Promise<RuleVerdict> =>
      this.#record(alert, verdict, `${name} ${cause.text}. ${why}`)
    const leaveOneOff = (): Promise<RuleVerdict> => record('ignored', 'A one-off dyno is never restarted.')
    if (looksOneOff(name) && (await isOneOff(heroku, name))) return leaveOneOff()

    const onDyno = <One extends { dyno: string }>(all: One[]): One[] => all.filter((one) => one.dyno === name)
    const [processes, endedAt] = await Promise.all([listProcesses(store).then(onDyno), lastEnded(store, name)])
    let [dyno] = dynosOf({ processes, sidekiqs: [] })
    if (!dyno) {
      const sidekiqs = onDyno(await listSidekiqs(store))
      if (sidekiqs.length === 0 && !this.settings.restartUnguarded.includes(typeOf(name))) {
        return record('ignored', 'It has no guard, and its process type is not in JOBS_RESTART_UNGUARDED.')
      }
      if (!heroku) return record('ignored', 'Restarting it needs HEROKU_API_TOKEN and HEROKU_APP_NAME.')
      ;[dyno] = dynosOf({ processes, sidekiqs, listed: (await heroku.dynos()).filter((one) => one.name === name) })
    }

    const isPast =
      !dyno ||
      alert.at < Math.max(dyno.startedAt, endedAt) ||
      (dyno.heroku !== undefined && dyno.heroku.state !== 'up') ||
      (processes.length > 0 && processes.every(({ state }) => state === 'stopping')) ||
      processes.some(({ boot, health }) => boot !== dyno?.boot && health !== 'disconnected')
    if (!dyno || isPast) return record('stale', 'That boot has ended, so there is nothing to restart.')
    if (alert.isUndated && Date.now() - dyno.startedAt < LATE_MS) {
      const isReplacement = alert.code === 'R15' || endedAt > 0 || (await callAgeMs(store, name, name)) < LINGERS_MS
      if (isReplacement) return record('stale', 'The alert has no time, and may be about the boot that has just ended.')
    }
    if (await this.#isBeingReplaced(dyno)) return record('repeat', 'Heroku has already accepted its restart.')
    // A guarded dyno asks for itself.
    if (dyno.processes.length === 0 && (await isOneOff(heroku, name))) return leaveOneOff()
    if (this.settings.dryRun) return record('dry run', 'It would restart now, but this is a dry run.')
    return dyno.processes.length > 0 ? this.#order(dyno, alert, cause) : this.#restart(dyno, alert, cause)
  }

  /** Stops waiting. A Sidekiq that is already quiet is restarted first. */
  async close(): Promise<void> {
    this.#closing.abort()
    void this.#notifier?.stop()
    await this.settled()
  }

  async settled(): Promise<void> {
    await Promise.all(this.#restarts)
  }

  /** Until its SIGTERM, the old boot logs under the same name as its replacement. */
  async #isBeingReplaced({ name, type, boot, processes }: Dyno): Promise<boolean> {
    const { store } = this.fleet
    if (processes.length > 0) {
      const living = processes.filter(({ health }) => health !== 'disconnected')
      return (await Promise.all(living.map((one) => callAgeMs(store, boot, originOf(one))))).some(
        (ms) => ms < LINGERS_MS,
      )
    }
    const { api } = platformOfDyno(this.fleet, { processes })
    return (await callAgeMs(store, name, name)) < LINGERS_MS && (await api?.mayLinger(type)) !== false
  }

  async #order(dyno: Dyno, { code }: Alert, cause: Cause): Promise<RuleVerdict> {
    const { store } = this.fleet
    const origin = dyno.processes[0]?.origin
    const subject = dyno.processes[0]?.bootIsExact
      ? `${dyno.boot}${origin ? `/${origin}` : ''}`
      : `${dyno.boot}/${dyno.startedAt}`
    if (!(await lock(store, 'episode', subject, randomUUID()).take(PICK_UP_MS))) return 'repeat'
    await sendOrder(
      store,
      dyno.boot,
      newOrder(
        'restart',
        dyno.processes.map(({ id }) => id),
        { cause, origins: originsOf(dyno.processes) },
      ),
      PICK_UP_MS,
    )
    await this.#report('warn', dyno.name, `${dyno.name} ${cause.text}. Ordering its restart.`, {
      code,
      bytes: cause.bytes,
    })
    return 'ordered'
  }

  /** With no guard to name its boot, the episode goes by the dyno's name, and lasts through the overlap. */
  async #restart(dyno: Dyno, { code, at }: Alert, cause: Cause): Promise<RuleVerdict> {
    if (code === 'R14' || code === 'R15') this.#overQuotaAt.set(dyno.name, at)
    const episode = lock(this.fleet.store, 'episode', dyno.name, randomUUID())
    if (!(await episode.take())) return 'repeat'
    const fields = { dyno: dyno.name, event: 'alert' }
    this.tell('warn', `${dyno.name} ${cause.text}. Restarting it in its turn.`, fields)
    // A dyno with a guard tells the team itself.
    const notify = (kind: string, outcome: string): void =>
      this.#notifier?.tell({
        at: Date.now(),
        kind,
        dyno: dyno.name,
        cause: cause.kind,
        message: `${dyno.name} ${cause.text}. ${outcome}`,
      })
    const stopRenewing = keepRenewing(() => episode.take())
    const restart = restartUnguarded(this.fleet, dyno, {
      cause,
      settings: this.settings,
      signal: this.#closing.signal,
      isOverQuota: () => (this.#overQuotaAt.get(dyno.name) ?? 0) >= dyno.startedAt,
    })
      .then((end) => {
        if (!end) return
        const outcome = `${end.outcome}. ${end.detail ?? ''}`.trim()
        this.tell(end.ok ? 'info' : 'error', `${dyno.name}: ${outcome}`, fields)
        notify(end.ok ? 'restart' : 'restart-failed', `It has no guard: ${outcome}`)
      })
      .catch((error) => {
        if (this.#closing.signal.aborted) return
        this.tell('error', `Could not restart ${dyno.name}: ${messageOf(error)}`, fields)
        notify('restart-failed', `It has no guard, and could not be restarted: ${messageOf(error)}`)
      })
      .then(() => {
        stopRenewing()
        return episode.take(OVERLAP_MS).catch(ignore)
      })
      .finally(() => this.#restarts.delete(restart))
    this.#restarts.add(restart)
    return 'restarting'
  }

  async #record({ dyno, code }: Alert, verdict: RuleVerdict, message: string): Promise<RuleVerdict> {
    const subject = `${dyno}/${code}/${verdict}`
    if (this.settings.dryRun) {
      for (const [said, at] of this.#said) if (steadyNow() - at > REMINDER_MS) this.#said.delete(said)
      if (!this.#said.has(subject)) this.tell('info', message, { dyno, event: 'alert', code })
      this.#said.set(subject, this.#said.get(subject) ?? steadyNow())
    } else if (await lock(this.fleet.store, 'episode', subject, randomUUID()).take(REMINDER_MS))
      await this.#report('info', dyno, message, { code })
    return verdict
  }

  #report(level: Level, dyno: string, message: string, fields: object): Promise<void> {
    this.tell(level, message, { dyno, event: 'alert', ...fields })
    return note(this.fleet, 'alert', dyno, message, { cause: 'log', ...fields })
  }
}

/** Never "Error R14": a log service that looks for those words would alert on our own line. */
function causeOf({ code, bytes }: Alert): Cause {
  const text = {
    R14: 'is over its quota (R14)',
    R15: 'is far over its quota (R15)',
    sample: `uses ${formatBytes(bytes ?? 0)}, over JOBS_LOG_THRESHOLD`,
    restart: 'is restarting',
    RSS: `uses ${formatBytes(bytes ?? 0)}, over --max-rss`,
  }[code]
  return { kind: 'log', text, bytes }
}
