/** For a read that may throw, and that we can do without. Even reading what a job has thrown may. */
export function orNothing<Result>(read: () => Result): Result | undefined {
  try {
    return read()
  } catch {
    return undefined
  }
}
