// The kinds of job that a process has met, in bounded space however many names there are. Pure.
import { OTHER_JOBS, patternOf, stemOf } from '../../base/job-names.js'
import { clip } from '../../base/text.js'
import type { Candidate } from '../../core/jobs/admission.js'
import type { Sizes } from './decide.js'
import { Kind } from './kind.js'

/** From this many kinds on, a new name counts under its first word, and then with all other names of its queue. */
const MOST_KINDS = { names: 150, stems: 200, queues: 300 }
/** `pdf2png` is a name, and `report-8812` has an id. That shows in how many names are alike. */
const MOST_ALIKE = 4
const MOST_SPELLINGS = 2000
const LONGEST_NAME = 100

export class Kinds {
  readonly all: Kind[] = []
  readonly #byQueue = new Map<string | undefined, { spellings: Map<string, Kind>; kinds: Kind[] }>()
  #spellings = 0

  constructor(private readonly sizes: Sizes) {}

  /** On every job's path. Many names that differ only in an id are one kind. */
  of(job: Candidate): Kind {
    return this.#byQueue.get(job.queue)?.spellings.get(job.name) ?? this.#find(job)
  }

  in(queue: string | undefined): readonly Kind[] {
    return this.#byQueue.get(queue)?.kinds ?? []
  }

  #find({ name, queue: given }: Candidate): Kind {
    const queue = this.#byQueue.has(given) || this.all.length < MOST_KINDS.queues ? given : undefined
    const inQueue = this.#byQueue.get(queue) ?? { spellings: new Map<string, Kind>(), kinds: [] }
    this.#byQueue.set(queue, inQueue)
    const { spellings, kinds } = inQueue
    const named = (spelling: string, most: number): Kind | undefined => {
      if (spellings.has(spelling) || this.all.length >= most) return spellings.get(spelling)
      const kind = new Kind(spelling, queue, this.sizes)
      spellings.set(spelling, kind)
      kinds.push(kind)
      this.all.push(kind)
      return kind
    }
    const own = clip(String(name), LONGEST_NAME)
    const pattern = patternOf(own)
    const hasId = (): boolean => kinds.filter((kind) => kind.pattern === pattern).length >= MOST_ALIKE
    const kind = (named(spellings.has(pattern) || hasId() ? pattern : own, MOST_KINDS.names) ??
      named(stemOf(pattern), MOST_KINDS.stems) ??
      named(OTHER_JOBS, Number.POSITIVE_INFINITY)) as Kind
    if (queue === given && name?.length <= LONGEST_NAME && this.#spellings++ < MOST_SPELLINGS) spellings.set(name, kind)
    return kind
  }
}
