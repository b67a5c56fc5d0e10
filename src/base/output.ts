// Where log lines go. A write never blocks: what its reader has no room for waits here, and the oldest is dropped.
import { closeSync, constants, mkdirSync, openSync, readFileSync, writeSync } from 'node:fs'
import { Socket } from 'node:net'
import { dirname } from 'node:path'
import { isMainThread } from 'node:worker_threads'
import { orNothing } from './or-nothing.js'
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
    if (!this.file) return 1
    mkdirSync(dirname(this.file), { recursive: true })
    return openSync(this.file, constants.O_WRONLY | constants.O_APPEND | constants.O_CREAT | constants.O_NONBLOCK)
  }

  #take(): Buffer | undefined {
    const line = this.#waiting.shift()
    this.#waitingBytes -= line?.length ?? 0
    return line
  }

  #flush(): void {
    if (((this.file || !isAppWriting()) && this.#send()) || this.#retry) return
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
        written = this.file ? writeSync(this.#descriptor, bytes) : writeToStdout(bytes)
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
    // The rest of the app's line will never come.
    if (!this.file && !this.#begun && isAppWriting()) this.#begun = Buffer.from('\n')
    let [movedAt, leftBytes] = [startedAt, this.#waitingBytes]
    while (!this.#send()) {
      const now = performance.now()
      if (this.#waitingBytes < leftBytes) [movedAt, leftBytes] = [now, this.#waitingBytes]
      if (now - movedAt > EXIT_MS.stalled || now - startedAt > EXIT_MS.inAll) return
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2)
    }
  }
}

/** Null for a file or a terminal. */
let pipe: { setBlocking(isBlocking: boolean): unknown } | null | undefined

/** Undefined for a file or a terminal that we have met, and where there is no /proc. */
function stdoutBlocks(): boolean | undefined {
  if (pipe === null) return undefined
  const flags = orNothing(() => /^flags:\s*(\d+)/m.exec(readFileSync('/proc/self/fdinfo/1', 'latin1'))?.[1])
  return flags ? !(Number.parseInt(flags, 8) & constants.O_NONBLOCK) : undefined
}

/** Node holds output of the app's that its reader has had no room for. Asking `process.stdout` would end its blocking. */
export function isAppWriting(): boolean {
  return stdoutBlocks() === false && isMainThread && process.stdout.writableLength > 0
}

/** Whether stdout blocks is the app's to say, and its parent's and children's too. So that changes only for this write. */
function writeToStdout(bytes: Buffer): number {
  if (!stdoutBlocks()) return writeSync(1, bytes)
  pipe ??= orNothing(() => Reflect.get(new Socket({ fd: 1, readable: false }).unref(), '_handle')) ?? null
  pipe?.setBlocking(false)
  try {
    return writeSync(1, bytes)
  } finally {
    pipe?.setBlocking(true)
  }
}
