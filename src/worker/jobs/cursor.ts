import { formatBytes, KB, messageOf } from '../../base/text.js'

/** It is written each second, to the Redis or Postgres that holds the queue. */
const MOST_BYTES = 16 * KB

/** A copy, so that a later change to an object is not taken for saved. Throws unless it would come back. */
export function jsonOf(cursor: unknown): string {
  let json: string | undefined
  try {
    json = JSON.stringify(cursor)
  } catch (error) {
    throw notJson(messageOf(error).split('\n')[0] ?? '')
  }
  if (json === undefined) throw notJson(`it is ${typeof cursor}`)
  // What JSON cannot hold turns into one of these.
  if (json.includes('{}') || json.includes('null')) JSON.stringify(cursor, refuseLoss)
  if (json.length > MOST_BYTES / 3 && Buffer.byteLength(json) > MOST_BYTES) {
    throw new RangeError(
      `heroku-jobs: this cursor has ${Buffer.byteLength(json)} bytes as JSON, and the most is ${formatBytes(MOST_BYTES)}. Save a position, such as the last id, and not the data.`,
    )
  }
  return json
}

function refuseLoss(_key: string, value: unknown): unknown {
  if (typeof value === 'number' && !Number.isFinite(value)) throw notJson(`it holds ${value}`)
  if (value instanceof Map || value instanceof Set || value instanceof Promise)
    throw notJson(`it holds a ${value.constructor.name}`)
  return value
}

function notJson(why: string): Error {
  return new TypeError(
    `heroku-jobs: a cursor is a JSON value, and this is none (${why}). Save a number, a string or a plain object.`,
  )
}
