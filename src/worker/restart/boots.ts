// Some platforms start an instance again only so many times. Whatever ended a process, its successor counts its boot.
import { createHash } from 'node:crypto'
import { appendFileSync, statSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { threadId } from 'node:worker_threads'
import { orNothing } from '../../base/or-nothing.js'
import { ignore, uptimeMs } from '../../base/time.js'
import type { Store } from '../../fleet/store.js'
import type { Config } from '../process/config.js'

const KEPT_MS = 90 * 86_400_000

export class Boots {
  /** Of this instance, with this one. It stays 0 where it does not matter, or is not known. */
  #count = 0

  constructor(private readonly config: Pick<Config, 'me' | 'platform'>) {}

  /** With no Redis it is a file's length, since a container keeps its files when it is started again. */
  async count(store: Store | undefined): Promise<void> {
    const boot = threadId ? `${this.config.me.boot}/${threadId}` : this.config.me.boot
    if (store) {
      await new Promise<void>((ready) => (store.isUp ? ready() : store.onReady(ready)))
      const key = store.keys.boots(boot)
      const counted = await store.redis.multi().incr(key).pexpire(key, this.#keptMs).exec().catch(ignore)
      this.#count = Number(counted?.[0]?.[1] ?? 0)
    } else {
      const file = join(tmpdir(), `heroku-jobs-${createHash('sha256').update(boot).digest('hex').slice(0, 16)}.boots`)
      const isOld = Date.now() - (orNothing(() => statSync(file).mtimeMs) ?? 0) > this.#keptMs
      orNothing(() => appendFileSync(file, '.', { flag: isOld ? 'w' : 'a' }))
      this.#count = orNothing(() => statSync(file).size) ?? 0
    }
  }

  /** An exit would use the last restart, which a real crash will need. */
  get isLast(): boolean {
    const { restarts = Number.POSITIVE_INFINITY } = this.config.platform.exitCost ?? {}
    return this.#count >= restarts && uptimeMs() < this.#keptMs
  }

  get #keptMs(): number {
    return this.config.platform.exitCost?.forgetsAfterMs ?? KEPT_MS
  }
}
