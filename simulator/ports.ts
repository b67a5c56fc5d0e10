import { once } from 'node:events'
import { type AddressInfo, createServer, type Server } from 'node:net'

export async function listenOnLoopback(server: Server, port = 0): Promise<number> {
  await once(server.listen(port, '127.0.0.1'), 'listening')
  return (server.address() as AddressInfo).port
}

// The kernel hands out ports from 32768 up, to clients too. A port below that stays free until we use it.
let next = 10_000 + ((process.pid * 97) % 220) * 100

export async function freePort(): Promise<number> {
  for (;;) {
    const server = createServer()
    const port = await listenOnLoopback(server, next++).catch(() => 0)
    if (!port) continue
    await new Promise((closed) => server.close(closed))
    return port
  }
}
