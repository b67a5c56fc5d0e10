import { Args, Errors, Flags, type Interfaces } from '@oclif/core'
import { formatExactly } from '../base/text.js'
import * as parse from '../settings/parse.js'

function checked<Value>(name: string, text: string, parser: (text: string) => Value): Value {
  try {
    return parser(text)
  } catch (error) {
    throw new Errors.CLIError(`--${name}=${text} ${(error as Error).message}`, { exit: 2 })
  }
}

/** In milliseconds. */
export const duration = Flags.custom<number>({
  parse: async (text, _, { name }) => checked(name, text, parse.duration),
})
/** A duration that is not 0. */
export const span = Flags.custom<number>({
  parse: async (text, _, { name }) => checked(name, text, parse.interval),
})
export const limit = Flags.custom<{ text: string; limit: parse.Limit | undefined }>({
  parse: async (text, _, { name }) => ({ text: parse.tidy(text), limit: checked(name, text, parse.limit) }),
})
export const uptime = Flags.custom<string>({
  parse: async (text, _, { name }) =>
    checked(name, text, (typed) => formatExactly(parse.uptime(typed))).replace(/^0s$/, 'off'),
})

export const json = Flags.boolean({ description: 'print JSON' })
export const dryRun = Flags.boolean({ description: 'show the plan, and do nothing' })
export const confirm = Flags.string({
  char: 'c',
  description: "the app's name (or yes, if it has none), to go ahead without being asked",
  helpValue: 'APP',
})
export const timeoutForEach = (what: string): Interfaces.OptionFlag<number> =>
  duration({
    description: `longest wait for each ${what}, in seconds or as in 5m`,
    default: 300_000,
    defaultHelp: async () => '300',
    helpValue: 'DURATION',
  })
export const timeout = timeoutForEach('dyno')
export const force = Flags.boolean({
  description: 'go ahead at the timeout, and for dynos that have no guard, even if that interrupts jobs',
})

const PATTERN = "a dyno (worker.1), a glob ('worker.*') or a process type (worker); several may be given"
export const patterns = { pattern: Args.string({ description: PATTERN, required: true }) }
export const optionalPatterns = { pattern: Args.string({ description: PATTERN }) }
