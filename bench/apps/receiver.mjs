import { createServer } from 'node:http'
import { logReceiver } from 'heroku-jobs/logs'

const server = createServer(logReceiver({ logSecret: 'secret' })).listen(0, '127.0.0.1', () =>
  process.send(server.address().port),
)
process.on('message', () => {
  const { user, system } = process.cpuUsage()
  globalThis.gc()
  process.send({ cpuMs: (user + system) / 1000, ...process.memoryUsage() })
})
