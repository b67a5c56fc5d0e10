import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'

export interface StartHooks {
  beforeStart?(child: { index: number }): unknown
  afterStart?(child: { index: number; pid: number }): unknown
}

/** Runs the module once, and its default export if that is a function. Its other exports are the hooks. */
export async function runPreboot(file: string): Promise<StartHooks> {
  const loaded = await import(pathToFileURL(resolve(file)).href)
  // From CommonJS, `default` is the whole of module.exports.
  const exported = { ...loaded.default, ...loaded }
  const main = [loaded.default, loaded.default?.default].find((value) => typeof value === 'function')
  await main?.()
  return { beforeStart: exported.beforeStart, afterStart: exported.afterStart }
}
