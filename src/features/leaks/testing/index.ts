export type { NoLeakOptions } from './expect-no-leak.js'
export { expectNoLeak } from './expect-no-leak.js'
