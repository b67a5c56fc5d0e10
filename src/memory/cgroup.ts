// The container's own account of its memory.
import { GB, MB } from '../base/text.js'
import { readText } from './processes.js'

const V2 = { folder: '/sys/fs/cgroup', limit: 'memory.max', line: /^0::(.*)$/m }
const V1 = { folder: '/sys/fs/cgroup/memory', limit: 'memory.limit_in_bytes', line: /^\d+:memory:(.*)$/m }

export function cgroupQuotaBytes(
  files = [V2, V1].map(({ folder, limit }) => `${folder}/${limit}`),
): number | undefined {
  // With no limit the file holds `max` or a huge number.
  return files.map((file) => Number(readText(file))).find((bytes) => bytes > 0 && bytes < 4096 * GB)
}

/** What the dyno holds beyond the processes that we count: an unguarded process, or files in memory. */
export class Uncounted {
  bytes = 0
  /** The least so far, which a new dyno would hold too. */
  bootBytes = 0
  #hasRead = false
  readonly #folder: string | undefined

  /** A cgroup with any other limit holds more than this dyno, or less, and is passed over. */
  constructor(readonly quotaBytes: number | undefined) {
    const memberships = readText('/proc/self/cgroup')
    this.#folder = [V2, V1]
      .flatMap(({ folder, limit, line }) =>
        ['', line.exec(memberships)?.[1] ?? ''].map((path) => ({ path: `${folder}${path}`, limit })),
      )
      .find(({ path, limit }) => quotaBytes && Math.abs(Number(readText(`${path}/${limit}`)) - quotaBytes) < MB)?.path
  }

  /** Afterwards `countedBytes + bytes` is the cgroup's figure, so `bytes` may be negative. */
  update(countedBytes: number): void {
    const usedBytes = this.#folder && readUsedBytes(this.#folder)
    if (!usedBytes) return
    this.bytes = usedBytes - countedBytes
    this.bootBytes = this.#hasRead ? Math.min(this.bootBytes, this.bytes) : this.bytes
    this.#hasRead = true
  }
}

/** Without the disk cache, which the kernel gives up when it must. Version 1 has the second name of each pair. */
function readUsedBytes(folder: string): number | undefined {
  const stat = readText(`${folder}/memory.stat`)
  const field = (names: string): number => Number(new RegExp(`^(?:${names}) (\\d+)`, 'm').exec(stat)?.[1] ?? 0)
  const anonymous = field('anon|total_rss')
  const swap = field('total_swap') || Number(readText(`${folder}/memory.swap.current`))
  // Shared memory that is mapped is in both.
  return anonymous
    ? anonymous + swap + Math.max(field('file_mapped|total_mapped_file'), field('shmem|total_shmem'))
    : undefined
}
