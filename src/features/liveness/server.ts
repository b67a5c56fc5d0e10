// Serves liveness, readiness and Prometheus metrics, for one process or for a manager's children.
import { createServer, type Server } from 'node:http'
import type { AddressInfo } from 'node:net'
import type { Level } from '../../base/log.js'
import { messageOf, plain } from '../../base/text.js'
import type { Health, Metric } from '../../core/managed/channel.js'
import type { Settings } from '../../settings/table.js'

export interface Subject {
  health(): Promise<Health>
  metrics(): Promise<Metric[]>
}

export function serveLiveness(
  settings: Settings,
  subject: Subject,
  say: (level: Level, message: string, fields?: object) => void,
): Server {
  async function answer(path: string): Promise<[number, string]> {
    if (path === settings.livenessPath) {
      const { fault } = await subject.health()
      return fault ? [500, `Not alive: ${plain(fault)}`] : [200, 'Alive!']
    }
    if (path === settings.readinessPath) {
      const { fault, notReady = fault } = await subject.health()
      return notReady ? [503, `Not ready: ${plain(notReady)}`] : [200, 'Ready!']
    }
    return path === '/metrics' ? [200, exposition(await subject.metrics())] : [404, 'Not found']
  }

  const server = createServer(async (request, response) => {
    const [status, body] = await answer(request.url?.split('?')[0] ?? '').catch((error): [number, string] => [
      500,
      messageOf(error),
    ])
    response.writeHead(status, {
      'Content-Type': 'text/plain; charset=utf-8',
      'X-Content-Type-Options': 'nosniff',
      Connection: 'close',
    })
    response.end(body)
  })
  server.on('connection', (socket) => socket.unref())
  server.on('error', (error) =>
    say('error', `The liveness server cannot listen (${messageOf(error)}). Choose another JOBS_LIVENESS_PORT.`),
  )
  server.listen({ port: settings.livenessPort, host: settings.livenessHost, exclusive: true }, () => {
    const { port } = server.address() as AddressInfo
    say('info', `Serving liveness on port ${port}.`, { event: 'liveness', port })
  })
  return server.unref()
}

function exposition(metrics: Metric[]): string {
  const quote = (value: string | number): string =>
    `"${String(value).replace(/[\\"]/g, '\\$&').replaceAll('\n', '\\n')}"`
  const families = new Map<string, string[]>()
  for (const { name, histogram, help, labels, value } of metrics) {
    const [family, type] = [histogram ?? name, histogram ? 'histogram' : name.endsWith('_total') ? 'counter' : 'gauge']
    const lines = families.get(family) ?? [`# HELP ${family} ${help}`, `# TYPE ${family} ${type}`]
    const pairs = Object.entries(labels).map(([label, text]) => `${label}=${quote(text)}`)
    lines.push(`${name}{${pairs.join(',')}} ${value}`)
    families.set(family, lines)
  }
  return `${[...families.values()].flat().join('\n')}\n`
}
