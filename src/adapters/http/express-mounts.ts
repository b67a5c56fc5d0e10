// Express keeps no pattern for the path on which a router is mounted, only a function or an expression that matches it.

interface Layer {
  route?: object
  handle?: { stack?: Layer[] }
  /** Express 5. */
  matchers?: ((path: string) => false | Match)[]
  slash?: boolean
  /** Express 4. */
  regexp?: RegExp & { fast_slash?: boolean }
  keys?: { name: string | number }[]
}

interface Match {
  path: string
  params: Record<string, unknown>
}

export interface ExpressApp {
  _router?: { stack: Layer[] }
  router?: { stack: Layer[] }
  /** The pattern on which the app itself is mounted. */
  path(): string
}

/** A router may be mounted in several places. Each is a list of segments. */
const known = new WeakMap<object, string[][]>()
const MOST_MOUNTS = 20

/** The pattern that comes before the route's own. Undefined if the route is not found in the app. */
export function mountOf(app: ExpressApp, route: object, path: string): string | undefined {
  const segments = path.split('/')
  const fits = (mount: string[]): boolean => mount.every((one, index) => one[0] === ':' || one === segments[index])
  const mounts = known.get(route) ?? []
  const seen = mounts.find(fits)
  if (seen) return seen.join('/')
  const ofApp = app.path().replace(/\/$/, '')
  const inApp = `/${segments.slice(ofApp.split('/').length).join('/')}`
  const found = search((app._router ?? app.router)?.stack ?? [], route, inApp)
  if (found === undefined) return undefined
  // The longest first, as a shorter one may fit its beginning.
  if (mounts.length < MOST_MOUNTS)
    known.set(
      route,
      [...mounts, (ofApp + found).split('/')].sort((a, b) => b.length - a.length),
    )
  return ofApp + found
}

function search(stack: Layer[], route: object, path: string): string | undefined {
  for (const layer of stack) {
    if (layer.route === route) return ''
    const match = layer.handle?.stack && matchOf(layer, path)
    if (!match) continue
    const mount = match.path.replace(/\/$/, '')
    const rest = search(layer.handle?.stack ?? [], route, path.slice(mount.length) || '/')
    if (rest !== undefined) return withNames(mount, match.params) + rest
  }
  return undefined
}

function matchOf({ slash, matchers, regexp, keys = [] }: Layer, path: string): Match | undefined {
  if (slash || regexp?.fast_slash) return { path: '', params: {} }
  if (matchers) return matchers.map((matcher) => matcher(path)).find(Boolean) || undefined
  const [whole, ...values] = regexp?.exec(path) ?? []
  const params = keys.map(({ name }, index) => [name, decodeURIComponent(values[index] ?? '')])
  return whole === undefined ? undefined : { path: whole, params: Object.fromEntries(params) }
}

function withNames(path: string, params: Match['params']): string {
  const segments = path.split('/')
  for (const [name, value] of Object.entries(params).reverse()) {
    const index = segments.findLastIndex((one) => one && decodeURIComponent(one) === value)
    if (index > 0) segments[index] = `:${name}`
  }
  return segments.join('/')
}
