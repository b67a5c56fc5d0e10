// The body of an HTTPS log drain: frames of `<byte count> <syslog line>`.
import { type Alert, alertInLine } from './lines.js'

export class GarbledBody extends Error {}

/** Calls `visit` with each line. A character of it is a byte, so multi-byte text stays undecoded. */
export function eachFrame(body: Buffer, visit: (line: string) => void): number {
  const text = body.toString('latin1')
  const header = /([1-9]\d{0,7}) (?=<\d)/y
  let frames = 0
  for (let at = 0; at < text.length; frames++) {
    header.lastIndex = at
    const length = header.exec(text)?.[1]
    if (!length && frames > 0 && text.slice(at).trim() === '') break
    const end = header.lastIndex + Number(length)
    if (!length) throw new GarbledBody(`byte ${at} does not start a frame`)
    if (end > text.length) throw new GarbledBody(`the frame at byte ${at} is cut short`)
    visit(text.slice(header.lastIndex, end))
    at = end
  }
  return frames
}

export function alertsInDrain(body: Buffer, expectedFrames?: number): Alert[] {
  const alerts: Alert[] = []
  const frames = eachFrame(body, (line) => {
    const alert = alertInLine(line)
    if (alert) alerts.push(alert)
  })
  if (expectedFrames !== undefined && frames !== expectedFrames)
    throw new GarbledBody(`it has ${frames} frames, not Logplex-Msg-Count`)
  return alerts
}
