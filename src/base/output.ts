// Where log lines go. A write never blocks: what its reader has no room for waits here, and the oldest is dropped.
import { closeSync, constants, mkdirSync, openSync, writeSync } from 'node:fs'
import { dirname } from 'node:path'
import { MB } from './text.js'
import { after } from './time.js'

const MOST_WAITING_BYTES = MB
const RETRY_MS = 20
/** An exit waits for a reader that takes nothing, and for one that is slow. */
const EXIT_MS = { stalled: 1000, inAll: 3000 }

export class Output {
  #descriptor: number
  /** The rest of a line that has begun to go out. */
  #begun: Buffer | undefined
  readonly #waiting: Buffer[] = []
  #waitingBytes = 0
  #dropped = 0
  #retry: NodeJS.Timeout | undefined

  /** With no file it is stdout. It throws if the file cannot be opened. */
  constructor(
    private readonly file: string | undefined,
    private readonly lineForDropped: (lines: number) => string,
  ) {
    this.#descriptor = this.#open()
  }

  write(line: string): void {
    const bytes = Buffer.from(line)
    this.#waitingBytes += bytes.length
    while (this.#waitingBytes > MOST_WAITING_BYTES && this.#take()) this.#dropped++
    this.#waiting.push(bytes)
    this.#flush()
  }

  /** The old file stays open if the new one cannot be. */
  reopen(): void {
    const old = this.#descriptor
    this.#descriptor = this.#open()
    closeSync(old)
  }

  #open(): number {
    // Opening this stream is what makes a pipe non-blocking.
    if (!this.file) return process.stdout.fd ?? 1
    mkdirSync(dirname(this.file), { recursive: true })
    return openSync(this.file, constants.O_WRONLY | constants.O_APPEND | constants.O_CREAT | constants.O_NONBLOCK)
  }

  #take(): Buffer | undefined {
    const line = this.#waiting.shift()
    this.#waitingBytes -= line?.length ?? 0
    return line
  }

  #flush(): void {
    if (this.#send() || this.#retry) return
    process.on('exit', this.#onExit)
    this.#retry = after(RETRY_MS, () => {
      this.#retry = undefined
      process.off('exit', this.#onExit)
      this.#flush()
    })
  }

  /** False while the reader has no room. */
  #send(): boolean {
    for (;;) {
      const isNotice = !this.#begun && this.#dropped > 0
      const bytes = this.#begun ?? (isNotice ? Buffer.from(this.lineForDropped(this.#dropped)) : this.#waiting[0])
      if (!bytes) return true
      let written = bytes.length
      try {
        written = writeSync(this.#descriptor, bytes)
      } catch (error) {
        // Any other failure, such as a full disk, leaves nowhere to report it.
        if ((error as NodeJS.ErrnoException).code === 'EAGAIN') return false
      }
      if (isNotice) this.#dropped = 0
      else if (!this.#begun) this.#take()
      this.#begun = written < bytes.length ? bytes.subarray(written) : undefined
    }
  }

  readonly #onExit = (): void => {
    const startedAt = performance.now()
    let [movedAt, leftBytes] = [startedAt, this.#waitingBytes]
    while (!this.#send()) {
      const now = performance.now()
      if (this.#waitingBytes < leftBytes) [movedAt, leftBytes] = [now, this.#waitingBytes]
      if (now - movedAt > EXIT_MS.stalled || now - startedAt > EXIT_MS.inAll) return
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2)
    }
  }
}
