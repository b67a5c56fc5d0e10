// A webhook on loopback, for JOBS_NOTIFY_URL.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { json } from 'node:stream/consumers'

export const SECRET = 'T0P/s3cret-path'

export async function receiver(world, answer = (reply) => reply.end('ok')) {
  const bodies = []
  const server = createServer(async (request, reply) => {
    bodies.push(await json(request))
    answer(reply)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  world.cleanUps.push(() => server.close().closeAllConnections())
  return { bodies, config: { JOBS_NOTIFY_URL: `http://127.0.0.1:${server.address().port}/${SECRET}` } }
}
