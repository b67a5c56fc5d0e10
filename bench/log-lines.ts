// Ordinary lines through the receiver, over HTTP, 500 to a request.
import { asFrame } from '../simulator/logplex.js'
import { MB } from '../src/base/text.js'
import { sleep } from '../src/base/time.js'
import { median, messageFrom, onStage, report, spread } from './support.js'

const A_REQUEST = 500
const A_ROUND = 200_000

export function logLines(): Promise<void> {
  return onStage({}, async ({ start, redis }) => {
    const child = start('receiver.mjs', {}, ['--expose-gc'])
    const url = `http://127.0.0.1:${await messageFrom(child)}/drain?secret=secret`
    const lines = [
      {
        source: 'app',
        dyno: 'web.1',
        message: '{"level":"info","msg":"Sent the order confirmation to Zoë","order":48211,"ms":12}',
      },
      {
        source: 'heroku',
        dyno: 'router',
        message:
          'at=info method=GET path="/orders/48211" host=example.com fwd="192.0.2.1" dyno=web.1 connect=0ms service=14ms status=200 bytes=1548',
      },
    ] as const
    const body = Array.from({ length: A_REQUEST / 2 }, () => lines.map((line) => asFrame({ ...line, at: new Date() })))
      .flat()
      .join('')
    const usage = (): Promise<NodeJS.MemoryUsage & { cpuMs: number }> => {
      child.send({})
      return messageFrom(child)
    }
    const commands = async (): Promise<number> =>
      Number(/total_commands_processed:(\d+)/.exec(await redis.info('stats'))?.[1])

    await sleep(500)
    const commandsBefore = await commands()
    const readings = [await usage()]
    for (let round = 0; round < 11; round++) {
      for (let sent = 0; sent < A_ROUND; sent += A_REQUEST) {
        if ((await fetch(url, { method: 'POST', body })).status !== 204) throw new Error('The receiver refused a body')
      }
      readings.push(await usage())
    }
    // One is our own first INFO.
    const calls = (await commands()) - commandsBefore - 1
    const rates = readings
      .slice(1)
      .map(({ cpuMs }, index) => (1000 * A_ROUND) / (cpuMs - (readings[index]?.cpuMs ?? 0)))
    const [first = 0, last = 0] = [readings[1]?.heapUsed, readings[11]?.heapUsed]
    const rss = [readings[1], readings[11]].map((one) => ((one?.rss ?? 0) / MB).toFixed(0)).join(' to ')
    report('Log lines a second of CPU time', spread(rates, '', 0), ['200,000', median(rates) >= 200_000])
    report('Redis calls for them', String(calls), ['0', calls === 0])
    report(
      'From line 200,000 to line 2,200,000',
      `heap ${(first / MB).toFixed(1)} to ${(last / MB).toFixed(1)} MB, RSS ${rss} MB`,
      ['flat', last - first < MB],
    )
  })
}
