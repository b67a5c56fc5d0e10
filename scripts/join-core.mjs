// Joins all that `guard()` needs into dist/src/core.js, since a worker pays more for finding a file than for reading it.
// Adapters, platforms and features stay files of their own, which are loaded only when they are needed.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join, relative } from 'node:path'
import { build, transformSync } from 'esbuild'

const CORE = 'dist/src/core.js'
const EXPORTED = /(?<=^export (async )?(function|class|const) )\w+/gm

/** Each worker keeps the text of what it loads. The names stay, for stack traces. */
const COMPACT = { minifyWhitespace: true, lineLimit: 160 }
const LOADED_BY_WORKERS = /^dist.src.(adapters|base|features|platforms)/

const pathFrom = (file, to) => relative(dirname(file), to).replace(/^(?!\.\.\/)/, './')
const builtFrom = (source) => join('dist', relative('.', source)).replace(/\.ts$/, '.js')

const leaveLazyOut = {
  name: 'leave out what is loaded later',
  setup: ({ onResolve }) =>
    onResolve({ filter: /^\./ }, ({ kind, path, resolveDir }) =>
      kind === 'import-statement'
        ? undefined
        : { path: pathFrom(CORE, builtFrom(join(resolveDir, path))), external: true },
    ),
}

function bundle(sources) {
  const stdin = { contents: sources.map((file) => `export * from './${file}'`).join('\n'), resolveDir: '.' }
  const options = { bundle: true, platform: 'node', target: 'node20', packages: 'external', metafile: true }
  return build({ ...options, ...COMPACT, stdin, outfile: CORE, plugins: [leaveLazyOut], logLevel: 'error' })
}

export async function joinCore() {
  const { inputs } = (await bundle(['src/guard.ts'])).metafile
  const sources = Object.keys(inputs).filter((file) => file.startsWith('src/'))
  const joined = new Set(sources.map(builtFrom))
  // `export *` would drop a name that two files export.
  const names = sources.flatMap((file) => [...new Set(readFileSync(file, 'utf8').match(EXPORTED))])
  const twice = names.find((name, index) => names.indexOf(name) < index)
  if (twice) throw new Error(`Two files of the core export "${twice}". Rename one.`)
  await bundle(sources)

  for (const name of readdirSync('dist', { recursive: true }).filter((one) => one.endsWith('.js'))) {
    const file = join('dist', name)
    const toCore = `require("${pathFrom(file, CORE)}")`
    const redirected = (call, path) => (joined.has(join(dirname(file), path)) ? toCore : call)
    const text = readFileSync(file, 'utf8').replace(/require\(["'](\.[^"']+)["']\)/g, redirected)
    if (joined.has(file)) writeFileSync(file, `module.exports = ${toCore}\n`)
    else writeFileSync(file, LOADED_BY_WORKERS.test(file) ? transformSync(text, COMPACT).code : text)
  }
}
