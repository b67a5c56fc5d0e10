// A process's state, in the words that workers, their manager and commands share.

export type State = 'working' | 'quiet' | 'draining' | 'stopping'

/** Who asked for quiet. */
export type Quieter = 'operator' | 'signal' | 'app'
