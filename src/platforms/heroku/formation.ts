// Heroku starts only a dyno of the formation again. A one-off dyno that exits is gone, and so is its work.
import { looksOneOff, numberOf, typeOf } from '../../base/dyno-name.js'
import { ignore, keptFor } from '../../base/time.js'
import type { HerokuApp, HerokuDyno, ProcessType } from './app.js'

const KEPT_MS = 5000
const PATIENCE_MS = 3000

interface Lists {
  formation(): Promise<ProcessType[] | undefined>
  dynos(): Promise<HerokuDyno[] | undefined>
}

const lists = new WeakMap<HerokuApp, Lists>()

function listsOf(app: HerokuApp): Lists {
  const known = lists.get(app) ?? {
    formation: keptFor(KEPT_MS, () => app.formation(PATIENCE_MS).catch(ignore)),
    dynos: keptFor(KEPT_MS, () => app.dynos(PATIENCE_MS).catch(ignore)),
  }
  lists.set(app, known)
  return known
}

export async function dynoSizeOf(app: HerokuApp, name: string): Promise<string | undefined> {
  return (await listsOf(app).formation())?.find(({ type }) => type === typeOf(name))?.size
}

/** It never fails: where Heroku does not say, the name decides. */
export async function isOneOff(app: HerokuApp | undefined, name: string): Promise<boolean> {
  if (!app) return looksOneOff(name)
  const ask = listsOf(app)
  const formation = await ask.formation()
  if (!Array.isArray(formation)) return looksOneOff(name)
  const scaled = formation.find(({ type, quantity }) => type === typeOf(name) && quantity > 0)
  if (!scaled) return true
  const number = numberOf(name)
  if (number !== undefined && number <= scaled.quantity) return false
  if (number !== undefined && looksOneOff(name)) return true
  const dynos = await ask.dynos()
  return Array.isArray(dynos) ? isSurplus(name, scaled, dynos) : looksOneOff(name)
}

/** Scaling down may leave gaps in the numbers, and Fir's names have none. */
function isSurplus(name: string, { type, quantity, command }: ProcessType, dynos: HerokuDyno[]): boolean {
  const ofType = dynos.filter((dyno) => dyno.type === type)
  const own = ofType.find((dyno) => dyno.name === name)
  if (own?.attach_url) return true
  const number = numberOf(name)
  if (number !== undefined) return ofType.filter((dyno) => (numberOf(dyno.name) ?? 0) < number).length >= quantity
  return (
    own !== undefined &&
    ofType.length > quantity &&
    own.command !== command &&
    ofType.some((dyno) => dyno.command === command)
  )
}
