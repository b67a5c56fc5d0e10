// A watch's windows in each sandbox. One runs a job at a time, so it is read between two of them.

import { type JobName, Tally } from '../../../base/job-names.js'
import { until } from '../../../base/time.js'
import type { Sandbox } from '../../../core/jobs/attached.js'
import type { Purpose } from '../../../intrusion/policy.js'
import type { Holder } from '../analysis/findings.js'
import type { Line } from '../analysis/merge.js'
import type { Sandboxes } from '../history.js'
import { changeBetween, type Footprint, type Window } from '../windows.js'
import type { FromProbe, ToProbe } from './in-sandbox.js'

/** The first readings hold the code that takes them. */
const WARM_UP_LOOKS = 2
const LINES_MS = 1500
const MOST_TRACED = 12

interface Followed {
  tally: Tally
  looks: number
  dueAt: number
  /** A look that is not answered yet. A sandbox with no probe stays so. */
  asked?: { at: number; finished: Map<string, number> }
  last?: { at: number; holdings: Footprint }
  lines?: Line[]
  holders?: Holder[]
}

export class SandboxWatch {
  readonly #followed = new Map<Sandbox, Followed>()

  constructor(
    private readonly sandboxes: Sandboxes,
    private readonly purpose: Purpose,
    private readonly gapMsAfter: (tookMs: number) => number,
    private readonly onWindow: (window: Window) => void,
  ) {
    sandboxes.beforeJob = (sandbox, job) => this.#beforeJob(sandbox, job)
    sandboxes.onMessage = (sandbox, message) =>
      this.#hear(this.#followed.get(sandbox), message as FromProbe | undefined)
  }

  /** From the busiest sandboxes, as far as they answer soon: one may be deep in a job. */
  async trace(purpose: Purpose): Promise<{ lines: Line[]; holders: Holder[] }> {
    const busiest = [...this.#followed]
      .filter(([sandbox, { looks }]) => looks > WARM_UP_LOOKS && this.sandboxes.has(sandbox))
      .sort((a, b) => b[1].looks - a[1].looks)
      .slice(0, MOST_TRACED)
    for (const [sandbox, one] of busiest) {
      one.lines = undefined
      tell(sandbox, 'lines', purpose)
    }
    await until(() => busiest.every(([, { lines }]) => lines), { timeoutMs: LINES_MS })
    const sums = new Map<string, Line>()
    for (const line of busiest.flatMap(([, { lines }]) => lines ?? [])) {
      const key = JSON.stringify([line.area, line.at, line.library])
      sums.set(key, { ...line, inSandbox: true, bytesPerHour: line.bytesPerHour + (sums.get(key)?.bytesPerHour ?? 0) })
    }
    const holders = busiest.flatMap(([, one]) => one.holders ?? [])
    const isFirst = (holder: Holder): boolean =>
      holder === holders.find(({ path, file }) => path === holder.path && file === holder.file)
    return { lines: [...sums.values()], holders: holders.filter(isFirst) }
  }

  stop(): void {
    this.sandboxes.beforeJob = undefined
    this.sandboxes.onMessage = undefined
    for (const sandbox of this.#followed.keys()) tell(sandbox, 'stop', this.purpose)
  }

  #beforeJob(sandbox: Sandbox, { name, queue }: JobName): void {
    if (!this.#followed.has(sandbox))
      for (const other of this.#followed.keys()) if (!this.sandboxes.has(other)) this.#followed.delete(other)
    const one = this.#followed.get(sandbox) ?? { tally: new Tally(), looks: 0, dueAt: 0 }
    this.#followed.set(sandbox, one)
    const at = performance.now()
    if (!one.asked && at >= one.dueAt) {
      one.asked = { at, finished: one.tally.take() }
      tell(sandbox, 'look', this.purpose, [...one.asked.finished])
    }
    one.tally.add(name, queue)
  }

  #hear(one: Followed | undefined, message: FromProbe | undefined): void {
    if (one && message?.herokuJobs === 'lines') Object.assign(one, { lines: message.lines, holders: message.holders })
    if (!one?.asked || message?.herokuJobs !== 'looked') return
    const { asked, last } = one
    one.asked = undefined
    one.last = message.holdings && { at: asked.at, holdings: message.holdings }
    one.dueAt = performance.now() + this.gapMsAfter(message.tookMs)
    if (!message.holdings || ++one.looks <= WARM_UP_LOOKS || !last) return
    const change = changeBetween(last.holdings, message.holdings)
    this.onWindow({
      ms: asked.at - last.at,
      ...change,
      exact: true,
      inSandbox: true,
      finished: asked.finished,
      running: new Map(),
    })
  }
}

function tell(sandbox: Sandbox, what: ToProbe['herokuJobs'], purpose: Purpose, finished?: ToProbe['finished']): void {
  try {
    sandbox.send({ herokuJobs: what, purpose, finished } satisfies ToProbe)
  } catch {
    // It has ended.
  }
}
