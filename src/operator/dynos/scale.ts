// `jobs:scale`
import { numberOf } from '../../base/dyno-name.js'
import { clip, messageOf, UsageError } from '../../base/text.js'
import type { HerokuApp } from '../../platforms/heroku/app.js'
import { isOneOff } from '../../platforms/heroku/formation.js'
import { type Dyno, dynosOf, type Fleet, look } from '../fleet.js'
import type { DrainOptions } from './drain-and-end.js'
import { type DynoOutcome, done, refusal, sayLimits } from './outcome.js'
import { noteOrder } from './quiet.js'
import { Roster } from './roster.js'
import { type ScaleDown, scaleDown } from './scale-down.js'

interface Change {
  type: string
  quantity: number
  before: number
}

/** Redis is needed only where a type goes down. */
export async function scale(
  heroku: HerokuApp,
  connect: () => Promise<Fleet>,
  words: string[],
  options: DrainOptions,
): Promise<DynoOutcome[]> {
  const changes = await changesOf(heroku, words)
  const downs = changes.filter(({ quantity, before }) => quantity < before)
  const scaleAtOnce = (except: ScaleDown[]): Promise<DynoOutcome[]> =>
    Promise.all(
      changes
        .filter(({ type }) => !except.some((plan) => plan.type === type))
        .map((one) => justScale(heroku, one, options)),
    )
  if (downs.length === 0) return scaleAtOnce([])

  const fleet = await connect()
  // With no list of our own, `look` would go on without the dynos that have no guard.
  const [listed, { isInSpace }] = await Promise.all([heroku.dynos(), heroku.kind()])
  const all = dynosOf(await look({ ...fleet, listDynos: async () => listed }))
  const plans = (await Promise.all(downs.map((down) => planOf(heroku, down, all, isInSpace)))).filter(
    ({ dynos }) => dynos.length > 0,
  )
  const dynos = plans.flatMap((plan) => plan.dynos)
  const refused = refusal(dynos, options.force, 'scale and interrupt its jobs')
  if (refused) return refused
  sayLimits(fleet, dynos)
  for (const { type, isSure } of plans)
    if (!isSure)
      fleet.say(`Which ${type} dynos will go is not known, so all are drained. Those that stay then work again.`)
  const others = await scaleAtOnce(plans)
  if (options.dryRun)
    return [
      ...others,
      ...plans.flatMap((plan) =>
        plan.dynos.map((dyno) => done(dyno, plan.isSure ? 'would scale down' : 'would drain')),
      ),
    ]

  await noteOrder(fleet, 'scale down', dynos)
  const drained = await Roster.with(fleet, (roster) =>
    Promise.all(plans.map((plan) => scaleDown(roster, plan, options))),
  )
  return [...others, ...drained.flat()]
}

async function changesOf(heroku: HerokuApp, words: string[]): Promise<Change[]> {
  const asked = words.map((word) => {
    const [, type, digits] = /^([\w-]+)=(\d{1,5})$/.exec(word) ?? []
    if (type) return { type, quantity: Number(digits) }
    throw new UsageError(`"${clip(word, 60)}" is not TYPE=N, as in worker=2. To change a size, use heroku ps:type.`)
  })
  const twice = asked.find(({ type }, index) => asked.findIndex((one) => one.type === type) !== index)
  if (twice) throw new UsageError(`${twice.type} is named twice.`)
  const formation = await heroku.formation()
  return asked.map(({ type, quantity }) => {
    const before = formation.find((one) => one.type === type)?.quantity
    if (before !== undefined) return { type, quantity, before }
    const types = formation.map((one) => one.type).join(', ')
    throw new Error(
      `${heroku.name} has no process type "${type}". ${types ? `There are: ${types}.` : 'There are none.'}`,
    )
  })
}

/** Heroku is taken to remove the highest numbers. That is not documented, so any other numbering means "not known". */
async function planOf(
  heroku: HerokuApp,
  { type, quantity, before }: Change,
  all: Dyno[],
  isInSpace: boolean,
): Promise<ScaleDown> {
  const ofType = all.filter((dyno) => dyno.heroku?.type === type)
  const areOneOffs = await Promise.all(ofType.map(({ name }) => isOneOff(heroku, name)))
  const scaled = ofType.filter((_, index) => !areOneOffs[index])
  const isInOrder =
    !isInSpace && scaled.length === before && scaled.every(({ name }, index) => numberOf(name) === index + 1)
  if (!isInOrder) return { type, quantity, dynos: scaled, isSure: quantity === 0 }
  return { type, quantity, dynos: scaled.slice(quantity), spared: scaled.slice(0, quantity), isSure: true }
}

async function justScale(
  heroku: HerokuApp,
  { type, quantity, before }: Change,
  { dryRun }: DrainOptions,
): Promise<DynoOutcome> {
  const outcome = (text: string, detail: string, ok = true): DynoOutcome => ({ dyno: type, outcome: text, ok, detail })
  if (quantity === before) return outcome('unchanged', `It is already at ${quantity}.`)
  const [way, detail] = [quantity > before ? 'up' : 'down', `From ${before} to ${quantity}.`]
  if (dryRun) return outcome(`would scale ${way}`, detail)
  return heroku.scale(type, quantity).then(
    () => outcome(`scaled ${way}`, detail),
    (error) => outcome('failed', `${messageOf(error)}.`, false),
  )
}
