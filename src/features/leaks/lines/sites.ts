// Whose line is a stack? Pure.
import { isOwnCode } from '../../../base/own-code.js'

/** Lines and columns count from 0, as in V8 and in source maps. */
export interface Frame {
  function: string
  file: string
  line: number
  column: number
}

/** Memory that is still held, with the stack that allocated it, innermost frame first. */
export interface Held {
  bytes: number
  samples: number
  stack: Frame[]
}

export interface Site {
  bytes: number
  function: string
  /** File and line: the app's own, wherever the stack has one. */
  at: string
  /** How many of the profiler's samples the size is estimated from. */
  samples: number
  /** The package that the line calls, or else the one that the line is in. */
  library?: string
}

const hasFile = ({ file }: Frame): boolean => /[\\/]/.test(file) && !file.startsWith('node:')

function libraryOf({ file }: Frame): string | undefined {
  return /.*node_modules[\\/]((?:@[^\\/]+[\\/])?[^\\/]+)/.exec(file)?.[1]
}

/** Largest first. What we allocated ourselves is left out. */
export function sitesOf(held: Held[]): Site[] {
  const sites = new Map<string, Site>()
  for (const { bytes, samples, stack } of held) {
    const site = siteOf(stack.filter(hasFile))
    if (!site) continue
    const key = JSON.stringify(site)
    const sum = sites.get(key) ?? { bytes: 0, ...site, samples: 0 }
    sites.set(key, { ...sum, bytes: sum.bytes + bytes, samples: sum.samples + samples })
  }
  return [...sites.values()].sort((a, b) => b.bytes - a.bytes)
}

function siteOf(stack: Frame[]): Omit<Site, 'bytes' | 'samples'> | undefined {
  const [innermost] = stack
  if (!innermost) return { function: '(Node and V8)', at: '' }
  if (isOwnCode(innermost.file)) return undefined
  const others = stack.filter(({ file }) => !isOwnCode(file))
  const index = others.findIndex((frame) => !libraryOf(frame))
  const frame = others[index] ?? innermost
  const library = libraryOf(others[index - 1] ?? frame)
  return {
    function: frame.function || '(anonymous)',
    at: `${frame.file}:${frame.line + 1}`,
    ...(library && { library }),
  }
}
