import fc from 'fast-check'
import { expect, test } from 'vitest'
import { asFrame } from '../../simulator/logplex.js'
import { MB } from '../../src/base/text.js'
import {
  alertInLine,
  alertsInDrain,
  alertsInWebhook,
  alertTextOf,
  eachFrame,
  GarbledBody,
} from '../../src/log-receiver/lines.js'

const TIME = '2026-01-05T10:00:03.978860+00:00'
const R14 = 'Error R14 (Memory quota exceeded)'
const at = new Date(TIME)
const check = (...arbitrariesAndTest) => fc.assert(fc.property(...arbitrariesAndTest), { seed: 14, numRuns: 500 })

test.each([
  `<45>1 ${TIME} host heroku worker.1 - ${R14}`,
  `${TIME} heroku[worker.1]: ${R14}`,
  `<45>1 ${TIME} heroku worker.1 - - ${R14}`,
])('%s is an alert', (line) => {
  expect(alertInLine(line)).toEqual({ dyno: 'worker.1', code: 'R14', at: at.getTime() })
})

test.each([
  `<190>1 ${TIME} host app worker.1 - ${R14}`,
  `${TIME} app[worker.1]: ${TIME} heroku[worker.1]: ${R14}`,
  `<190>1 ${TIME} app worker.1 - - ${R14}`,
  `${TIME} heroku[router]: ${R14}`,
  `${TIME} heroku[worker.1]: Starting process with command \`echo ${R14}\``,
  `${TIME} heroku[../worker.1]: ${R14}`,
  `${TIME} heroku[worker.1]: Error R12 (Exit timeout)`,
])('%s is none', (line) => {
  expect(alertInLine(line)).toBeUndefined()
})

test('a line of runtime metrics gives RSS and swap without the disk cache, and the quota, on Fir too', () => {
  const line = `${TIME} heroku[web-12a34bcd56-7efgh]: source=web.1 dyno=heroku.1 sample#memory_total=1210.5MB sample#memory_rss=512.00MB sample#memory_cache=600.00MB sample#memory_swap=98.5MB sample#memory_quota=512.00MB`
  expect(alertInLine(line)).toMatchObject({
    dyno: 'web-12a34bcd56-7efgh',
    code: 'sample',
    bytes: 610.5 * MB,
    quotaBytes: 512 * MB,
  })
})

const real = { at, source: 'heroku', dyno: 'worker.1', message: R14 }
const anyText = fc.string({ unit: 'grapheme' })
const forgery = fc
  .tuple(anyText, fc.constantFrom('', '\n', `\n${asFrame(real)}`, R14), anyText)
  .map((parts) => parts.join(''))
const lines = fc.array(
  fc.oneof(
    fc.constant(real),
    forgery.map((message) => ({ ...real, source: 'app', message })),
  ),
)

test("a drain's body gives back each line whole, and an alert only for Heroku's", () => {
  check(lines, (all) => {
    const [body, seen] = [Buffer.from(all.map(asFrame).join('')), []]
    eachFrame(body, (line) => seen.push(Buffer.from(line, 'latin1').toString()))
    expect(seen).toEqual(all.map((line) => asFrame(line).replace(/^\d+ /, '')))
    expect(alertsInDrain(body, all.length)).toHaveLength(all.filter((line) => line === real).length)
  })
})

test('a body that is cut short is garbled', () => {
  check(lines, fc.nat(), (all, n) => {
    const body = Buffer.from([real, ...all].map(asFrame).join(''))
    expect(() => alertsInDrain(body.subarray(0, n % body.length), all.length + 1)).toThrow(GarbledBody)
  })
})

test('any bytes give no alert, or are called garbled', () => {
  const shapes = fc.dictionary(fc.constantFrom('event', 'events', 'line', 'dyno', 'code', 'payload'), fc.jsonValue())
  check(
    fc.oneof(
      fc.uint8Array(),
      shapes.map((value) => JSON.stringify(value)),
    ),
    (input) => {
      for (const parse of [alertsInDrain, (body) => alertsInWebhook(alertTextOf(body))]) {
        let result
        try {
          result = parse(Buffer.from(input))
        } catch (error) {
          result = error instanceof GarbledBody ? [] : error
        }
        expect(result).toEqual([])
      }
    },
  )
})

const BOM = '\ufeff'
const plainForm = JSON.stringify({ dyno: 'worker.1', code: 'R14', at: TIME })

test.each([
  ['a byte-order mark', Buffer.from(BOM + plainForm)],
  ['UTF-16', Buffer.from(BOM + plainForm, 'utf16le')],
  ['big-endian UTF-16', Buffer.from(BOM + plainForm, 'utf16le').swap16()],
  ['a mark before a form, and in its field', Buffer.from(`${BOM}payload=${encodeURIComponent(BOM + plainForm)}`)],
  ['a mark in its line', Buffer.from(JSON.stringify({ line: `${BOM}${TIME} heroku[worker.1]: ${R14}` }))],
  ['r14, and stray spaces', Buffer.from(JSON.stringify({ dyno: 'worker.1 ', code: ' r14', at: TIME }))],
])('a webhook with %s is an alert', (_, body) => {
  expect(alertsInWebhook(alertTextOf(body))).toEqual([{ dyno: 'worker.1', code: 'R14', at: at.getTime() }])
})

test.each([
  [{ dyno: 'worker.1', code: 'H12' }, /"code"/],
  [{ dyno: 'worker', code: 'R14' }, /"dyno"/],
  [{ dyno: 'worker.1', code: 'R14', at: 'noon' }, /"at"/],
])('a webhook with %j is told which field is wrong', (body, field) => {
  expect(() => alertsInWebhook(JSON.stringify(body))).toThrow(new RegExp(`^its ${field.source}`))
})
