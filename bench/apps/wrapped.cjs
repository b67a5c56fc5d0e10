// What `wrap` adds to a call of an empty function, in µs.
const empty = async () => {}
const guard = require('heroku-jobs').guard({ maxRss: '4GB' })

async function microsecondsACall(functions) {
  const startedAt = performance.now()
  for (let n = 0; n < 200_000; n++) await functions[n % functions.length]()
  return (performance.now() - startedAt) / 200
}

async function added(names) {
  const wrapped = Array.from({ length: names }, (_, n) => guard.wrap(`report-${n}`, empty))
  const costs = []
  for (let pair = 0; pair < 8; pair++)
    costs.push((await microsecondsACall(wrapped)) - (await microsecondsACall([empty])))
  return costs.slice(1)
}

added(1).then(async (small) => process.send([small, await added(1000)]))
