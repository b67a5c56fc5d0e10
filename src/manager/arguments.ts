import { existsSync } from 'node:fs'
import { UsageError } from '../base/usage.js'
import { TABLE } from '../settings/table.js'

export interface RunPlan {
  script: string
  scriptArguments: string[]
  nodeFlags: string[]
  processes?: number
  preboot?: string
}

const OURS = /^(--processes|-n|--preboot)(?:=(.*))?$/
/** Node's flags whose value may follow after a space. */
const TAKES_VALUE =
  /^(-r|-C|--(import|require|loader|experimental-loader|conditions|env-file(-if-exists)?|disable-warning))$/

/** Flags that are not ours go to Node. oclif cannot pass unknown flags on, and would cost the manager 15 MB. */
export function parseRun(all: string[]): RunPlan {
  const cut = all.includes('--') ? all.indexOf('--') : all.length
  const words = all.slice(0, cut)
  const plan: RunPlan = { script: '', scriptArguments: all.slice(cut + 1), nodeFlags: [] }
  const valueAfter = (flag: string): string => words.shift() ?? refuse(`${flag} needs a value.`)

  for (let word = words.shift(); word !== undefined; word = words.shift()) {
    const [, flag, value] = OURS.exec(word) ?? []
    if (flag === '--preboot') plan.preboot = value ?? valueAfter(flag)
    else if (flag) plan.processes = processesOf(value ?? valueAfter(flag))
    else if (TAKES_VALUE.test(word)) plan.nodeFlags.push(word, valueAfter(word))
    else if (word.startsWith('-')) plan.nodeFlags.push(word)
    else if (plan.script) refuse(`"${word}" follows the script "${plan.script}". Put the script's arguments after --.`)
    else plan.script = word
  }
  if (!plan.script) refuse('Name a script, as in: heroku-jobs run worker.js')
  if (!['', '.js'].some((ending) => existsSync(plan.script + ending)))
    refuse(`There is no script ${plan.script} in ${process.cwd()}.`)
  return plan
}

function processesOf(value: string): number {
  try {
    return TABLE.processes.parse(value)
  } catch (error) {
    return refuse(`--processes ${value} ${(error as Error).message}`)
  }
}

function refuse(message: string): never {
  throw new UsageError(message)
}
