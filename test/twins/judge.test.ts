// The twin tests must leave out no option, and their judge must be able to find each kind of fault.
import ts from 'typescript'
import { expect, test } from 'vitest'
import { ROOT } from '../support/world.js'
import { complaints } from './judge.js'
import { OPTIONS } from './stories.js'

test("each job option in a library's own types is played", () => {
  const fileOf = (family) => `${ROOT}/${family}.ts`
  const sources = new Map(Object.entries(OPTIONS).map(([family, { types }]) => [fileOf(family), `type All = ${types}`]))
  const options = { module: ts.ModuleKind.Node16, strict: true, types: ['node'], lib: ['lib.es2022.d.ts'] }
  const host = ts.createCompilerHost(options)
  const { readFile } = host
  host.readFile = (file) => (sources.has(file) ? `${sources.get(file)}\nexport {}` : readFile(file))
  const program = ts.createProgram([...sources.keys()], options, host)
  for (const [family, { job, shared, child, always, repeat }] of Object.entries(OPTIONS)) {
    const [{ name }] = program.getSourceFile(fileOf(family)).statements
    const declared = program.getTypeChecker().getTypeAtLocation(name).getProperties()
    const played = Object.keys({ ...job, ...shared, ...child, ...always, ...(family === 'Bull' && { repeat }) })
    expect(played.sort(), family).toEqual(declared.map((one) => one.name).sort())
  }
})

/** `a+` is a start, `a.` an end, and `a!` an end after an abort. `2a+` is in the second process. */
function twin(text, rest = {}) {
  const steps = text.split(' ').map((word) => {
    const [, pid = 1, label, mark] = /^(2)?(\w+)([+.!])$/.exec(word) ?? []
    if (!label) return { what: word, pid: 1 }
    const how = { '.': 'reached its end', '!': 'cut short' }[mark]
    return { what: how ? 'ended' : 'started', pid: Number(pid), id: label, label, how }
  })
  const completed = steps.flatMap(({ how, label }) => (how === 'reached its end' ? label : []))
  return { steps, completed, earlier: [], jobs: [], strays: [], hasCleanedUp: true, ...rest }
}

const BARE = 'a+ exited 2a+ 2a. 2b+ 2b. 2c+ 2c.'

test.for([
  [twin(BARE), []],
  [twin('a+ a! exited 2b+ 2b. 2c+ 2c.', { completed: ['a', 'b', 'c'] }), [/"a" as completed/, /not finish "a"/]],
  [twin('a+ exited 2a+ 2a. 2b+ 2b.'), [/did not finish "c"/]],
  [twin(`${BARE} 2c+ 2c.`), [/completed "c" again/, /in the order/]],
  [twin('a+ 2a+ 2a. exited 2b+ 2b. 2c+ 2c.'), [/started "a" while "a" still ran/]],
  [twin('a+ exited 2a+ 2a. 2c+ 2c. 2b+ 2b.'), [/ran in the order a, a, c, b/]],
  [twin(BARE, { strays: ['bull:q:x'] }), [/left the key bull:q:x/]],
  [twin(BARE, { jobs: [{ label: 'd', state: 'active' }] }), [/never ended/]],
  [twin(BARE, { wasStuck: true }), [/left a job to its lock/]],
  [twin(BARE, { hasCleanedUp: false }), [/own shutdown/]],
  [twin(BARE, { jobs: [{ label: 'a', state: 'failed' }] }), [/ended as/], { isSmooth: true }],
])('twins are compared (%#)', ([guarded, found, event = {}]) => {
  const story = { isSerial: true, before: [{ options: {} }] }
  expect(complaints(story, event, guarded, twin(BARE))).toEqual(found.map((one) => expect.stringMatching(one)))
})
