/** A job can throw anything, and merely reading it may throw again. */
export function orNothing<Result>(read: () => Result): Result | undefined {
  try {
    return read()
  } catch {
    return undefined
  }
}
