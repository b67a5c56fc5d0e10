// A path's segment may be a secret, such as the token of a link. So a name has only those that many requests share.
import { createHash } from 'node:crypto'

const MANY = 10
const MOST_SEGMENTS = 8
const MOST_REMEMBERED = 1000
/** Such a segment is never kept. `v2`, `s3` and `oauth2` are none. */
const ID = /\d.*\d|^\d|\d\D|[@%=]|.{25}|[A-Z].*[A-Z].*[A-Z]/

/** Each is a name up to its last segment. */
const shared = new Set<string>()
/** With the different requests that have had it. The oldest is forgotten first. */
const candidates = new Map<string, Set<unknown>>()

/**
 * Call it once for each request. After the first segment, requests are different only if their paths or clients are,
 * since one client may ask for its own link again and again.
 */
export function sharedPartOf(url: string, client: string): string {
  const [path = ''] = url.split('?', 1)
  let name = ''
  for (const segment of path.split('/', MOST_SEGMENTS + 1).slice(1)) {
    const longer = `${name}/${segment}`
    if (segment && !shared.has(longer) && !ID.test(segment))
      count(longer, name ? createHash('sha1').update(`${client} ${path}`).digest('base64') : Symbol())
    name = !segment || shared.has(longer) ? longer : `${name}/:id`
  }
  return name
}

function count(name: string, request: unknown): void {
  const requests = (candidates.get(name) ?? new Set()).add(request)
  candidates.delete(name)
  if (requests.size < MANY) candidates.set(name, requests)
  else if (shared.size < MOST_REMEMBERED) shared.add(name)
  if (candidates.size > MOST_REMEMBERED) candidates.delete(candidates.keys().next().value ?? '')
}
