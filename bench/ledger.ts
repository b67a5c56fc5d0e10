// What the lines of a chaos run show. They are in the order in which things happened.
import { createReadStream } from 'node:fs'
import { createInterface } from 'node:readline'

export interface Ledger {
  ended: Set<string>
  startedTwice: Set<string>
  /** Each started while an earlier run of it had not ended, in a process that had not either. */
  overlapping: Set<string>
  /** Of the jobs with a checkpoint. */
  items: { done: number; repeats: number }
}

export async function readLedger(file: string): Promise<Ledger> {
  const [started, startedTwice, overlapping] = [new Set<string>(), new Set<string>(), new Set<string>()]
  const [ended, items] = [new Set<string>(), new Set<string>()]
  const runningIn = new Map<string, string>()
  let repeats = 0
  for await (const line of createInterface({ input: createReadStream(file) })) {
    const [step, pid = '', id = '', item] = line.split(' ')
    if (step === 'start') {
      if (runningIn.has(id)) overlapping.add(id)
      ;(started.has(id) ? startedTwice : started).add(id)
      runningIn.set(id, pid)
    }
    if (step === 'item' && items.has(`${id} ${item}`)) repeats++
    if (step === 'item') items.add(`${id} ${item}`)
    if (step === 'end') ended.add(id)
    if ((step === 'end' || step === 'stop') && runningIn.get(id) === pid) runningIn.delete(id)
    if (step === 'dead') for (const [job, owner] of runningIn) if (owner === pid) runningIn.delete(job)
  }
  return { ended, startedTwice, overlapping, items: { done: items.size, repeats } }
}
