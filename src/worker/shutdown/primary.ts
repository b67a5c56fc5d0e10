/**
 * Node ends a cluster's worker the moment that its primary is gone, as when throng's grace runs out. `act` takes the
 * place of that exit. A primary that only disconnects lets the worker go on. Returns how to stop listening.
 */
export function onPrimaryGone(act: () => void): () => void {
  const { worker } = require('node:cluster') as { worker?: { exitedAfterDisconnect?: boolean } }
  const listener = (): void => {
    if (!worker || worker.exitedAfterDisconnect) return
    worker.exitedAfterDisconnect = true
    act()
  }
  if (worker) process.prependOnceListener('disconnect', listener)
  return () => process.off('disconnect', listener)
}
