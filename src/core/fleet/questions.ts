// Questions to running processes, answered over pub/sub.
import { randomUUID } from 'node:crypto'
import { messageOf, parseObject } from '../../base/text.js'
import { cancel, every, ignore, until } from '../../base/time.js'
import { publish } from '../../redis/script.js'
import type { Store } from '../../redis/store.js'
import type { ProcessRecord, RunningJob } from './registry.js'

export interface Dump {
  jobs: RunningJob[]
  stack: string[]
  /** Set when the watchdog answers for a blocked event loop. */
  blockedMs?: number
  /** What the process is waiting on: timers, sockets and so on. */
  waitingOn?: Record<string, number>
}

/** By topic. A feature adds its own to this interface. */
export interface Answers {
  report: ProcessRecord
  dump: Dump
}

export interface Question<Topic extends keyof Answers = keyof Answers> {
  topic: Topic
  durationMs?: number
  subjects?: string[]
}

export type Answerers = {
  [Topic in keyof Answers]?: (durationMs: number, subjects: string[]) => Answers[Topic] | Promise<Answers[Topic]>
}

export interface Reply<Answer> {
  answer?: Answer
  error?: string
}

export interface Asking {
  timeoutMs: number
  /** Asks the silent again this often. Only for questions that change nothing. */
  repeatMs?: number
  signal?: AbortSignal
}

/** Replies by process id. A process that stays silent is left out. */
export async function ask<Topic extends keyof Answers>(
  store: Store,
  processes: { id: string }[],
  question: Question<Topic>,
  { timeoutMs, repeatMs, signal }: Asking,
): Promise<Map<string, Reply<Answers[Topic]>>> {
  const replies = new Map<string, Reply<Answers[Topic]>>()
  const ids = processes.map(({ id }) => id)
  const nonce = randomUUID()
  const { channels } = store.keys
  await store.listen(channels.answers(nonce), (json) => {
    const reply = parseObject<Reply<Answers[Topic]> & { from: string }>(json)
    if (reply) replies.set(reply.from, reply)
  })
  const message = JSON.stringify({ ...question, nonce })
  const send = (): Promise<void> => publish(store, ids.filter((id) => !replies.has(id)).map(channels.process), message)
  const timer = repeatMs ? every(repeatMs, () => send().catch(ignore)) : undefined
  try {
    if (store.deafness)
      throw new Error(`Redis has no RESP3, and refuses the second connection that this needs: ${store.deafness}.`)
    await send()
    await until(() => replies.size >= ids.length, { timeoutMs, signal, everyMs: 5 })
    return replies
  } finally {
    cancel(timer)
    store.unlisten(channels.answers(nonce))
  }
}

export function answerQuestions(store: Store, id: string, answerersNow: () => Answerers): Promise<void> {
  return store.listen(store.keys.channels.process(id), async (json) => {
    const question = parseObject<Question & { nonce: string }>(json)
    const answerers = answerersNow()
    if (!question || !Object.hasOwn(answerers, question.topic)) return
    try {
      const reply: Reply<unknown> = await (async () =>
        answerers[question.topic]?.(question.durationMs ?? 0, question.subjects ?? []))().then(
        (answer) => ({ answer }),
        (error: unknown) => ({ error: messageOf(error) }),
      )
      await publish(store, [store.keys.channels.answers(question.nonce)], JSON.stringify({ from: id, ...reply }))
    } catch {
      // The asker treats silence as no answer.
    }
  })
}
