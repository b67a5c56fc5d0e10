// The profilers, on code as apps deploy it.
import { execFile } from 'node:child_process'
import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { buildSync } from 'esbuild'
import ts from 'typescript'
import { afterAll, describe, expect, test } from 'vitest'
import { ROOT } from '../../support/world.js'

const folder = mkdtempSync(join(tmpdir(), 'heroku-jobs-lines-'))
afterAll(() => rmSync(folder, { recursive: true }))

const SOURCE = `import { readFile } from 'node:fs/promises'
import cloneDeep from 'lodash/cloneDeep'

interface Kept {
  value: unknown
}
const kept: Kept[] = []
const template = Array.from({ length: 100 }, () => new Array(100).fill(0.5))

function remember(): void {
  kept.push({ value: cloneDeep(template) })
}

async function load(): Promise<void> {
  kept.push({ value: await readFile('large') })
}

async function main(): Promise<void> {
  const tracer = new (require(process.env.TRACER!).Tracer)("an operator's command")
  for (let n = 0; n < 10; n++) {
    remember()
    await load()
  }
  console.log(JSON.stringify(await tracer.profile()))
  tracer.stop()
}
const alive = setInterval(() => {}, 1000)
void main().then(() => clearInterval(alive))
`
mkdirSync(join(folder, 'src'))
writeFileSync(join(folder, 'src/job.ts'), SOURCE)
writeFileSync(join(folder, 'large'), Buffer.alloc(1_000_000))
symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'))

const env = { TRACER: join(ROOT, 'dist/src/features/leaks/lines/tracer.js') }
const node = async (...words) =>
  JSON.parse((await promisify(execFile)(process.execPath, words, { cwd: folder, env })).stdout)

function bundled(outfile, options) {
  buildSync({ entryPoints: ['src/job.ts'], absWorkingDir: folder, bundle: true, platform: 'node', outfile, ...options })
  return [outfile]
}

function compiled(options) {
  const compilerOptions = { module: 'commonjs', target: 'es2022', esModuleInterop: true, ...options }
  return ts.transpileModule(SOURCE, { fileName: 'job.ts', compilerOptions })
}

describe.concurrent("the line is the app's own source", () => {
  const BUILDS = {
    'compiled by tsc': () => {
      const { outputText, sourceMapText } = compiled({ sourceMap: true, sourceRoot: '../src' })
      mkdirSync(join(folder, 'tsc'))
      writeFileSync(join(folder, 'tsc/job.js'), outputText)
      writeFileSync(join(folder, 'tsc/job.js.map'), sourceMapText)
      return ['tsc/job.js']
    },
    'in a minified bundle': () => bundled('min/job.js', { sourcemap: true, minify: true }),
    'with an inline map': () => bundled('inline/job.js', { sourcemap: 'inline' }),
    'under tsx': () => ['--import', 'tsx', 'src/job.ts'],
    'compiled in memory, as ts-node does': () => {
      const code = JSON.stringify(compiled({ inlineSourceMap: true }).outputText)
      return [
        '-e',
        `require.extensions['.ts'] = (module, file) => module._compile(${code}, file); require('./src/job.ts')`,
      ]
    },
  }
  for (const [how, build] of Object.entries(BUILDS))
    test(how, async () => {
      const { holders, head } = await node(...build())
      expect(holders.slice(0, 2)).toMatchObject([
        { at: join(folder, 'src/job.ts:15') },
        { at: join(folder, 'src/job.ts:10'), library: 'lodash' },
      ])
      expect(JSON.stringify([holders, head])).not.toContain('dist/src')
    })
})

test.concurrent('a profiler that another tool has started is left running, and Buffer is left as it was', async () => {
  const script = `
    const session = new (require('node:inspector').Session)()
    session.connect()
    session.post('HeapProfiler.startSampling')
    const before = Object.values(Buffer)
    new (require(process.env.TRACER).Tracer)('leak detection').stop()
    const isSame = Object.values(Buffer).every((one, index) => one === before[index])
    session.post('HeapProfiler.getSamplingProfile', (error) => console.log(JSON.stringify({ error, isSame })))`
  expect(await node('-e', script)).toEqual({ error: null, isSame: true })
})

test.concurrent('a watch that ends before a profile leaves no wrapper, and the profiler runs on for whoever joined', async () => {
  const script = `
    const functions = () => [...Object.values(Buffer), require('node:crypto').randomBytes]
    const before = functions()
    const { Tracer } = require(process.env.TRACER)
    const tracers = [new Tracer('leak detection'), new Tracer("an operator's command")]
    const session = new (require('node:inspector').Session)()
    session.connect()
    session.post('HeapProfiler.startSampling')
    for (const tracer of tracers) tracer.stop()
    const isSame = functions().every((one, index) => one === before[index])
    session.post('HeapProfiler.getSamplingProfile', (error) => console.log(JSON.stringify({ error, isSame })))`
  expect(await node('-e', script)).toEqual({ error: null, isSame: true })
})

test.concurrent('a profile finds random bytes, and tells of buffers whose line it cannot find', async () => {
  writeFileSync(
    join(folder, 'buffers.js'),
    `const [kept, { from }] = [[], Buffer]
    require('${ROOT}/dist/src/features/leaks/watch/profile.js').profileHeap(1).then(({ holders }) => console.log(JSON.stringify(holders)))
    const onceStarted = () => Buffer.from === from ? setImmediate(onceStarted) : kept.push(require('node:crypto').randomBytes(5e6), new ArrayBuffer(20e6))
    onceStarted()
    setTimeout(() => kept, 1000)`,
  )
  expect((await node('buffers.js')).slice(0, 2)).toMatchObject([
    { function: '(buffers whose line is not known)' },
    { at: join(folder, 'buffers.js:3') },
  ])
})

describe.concurrent('a watch finds the line that keeps typed arrays, and not one that keeps objects,', () => {
  async function wrappersOf(file, make, { calls = 0, scratchMb = 0 }) {
    writeFileSync(
      join(folder, file),
      `const [kept, template, text] = [[], new Float64Array(2048), 'x'.repeat(16384)]
      function keep() { for (let n = 0; n < 32; n++) kept.push(${make}) }
      function remember() { for (let n = 0; n < 32; n++) kept.push(new Array(48).fill(0.5)) }
      async function main() {
        %PrepareFunctionForOptimization(keep)
        for (let n = 0; n < ${calls}; n++) keep()
        if (${calls}) %OptimizeFunctionOnNextCall(keep); else %NeverOptimizeFunction(keep)
        const { Inspection } = require('${ROOT}/dist/src/features/leaks/watch/inspection.js')
        const inspection = new Inspection("an operator's command", () => ({ relatives: [], sandboxPids: [] }))
        for (let round = 0; round < 40; round++) {
          globalThis.scratch = round >= 6 && round < 14 && Buffer.alloc(${scratchMb} * 2 ** 20)
          if (round >= 6) keep(), remember()
          await new Promise(setImmediate)
          inspection.read()
        }
        console.log(JSON.stringify((await inspection.trace()).lines))
      }
      const alive = setInterval(() => {}, 1000)
      main().then(() => clearInterval(alive))`,
    )
    const lines = await node('--allow-natives-syntax', file)
    expect(lines).toContainEqual(expect.objectContaining({ area: 'heap', at: `${file}:3` }))
    return lines.filter(({ area }) => area === 'wrappers').map(({ at }) => at)
  }

  const CASES = {
    'in new code': ['new Float64Array(2048)', {}],
    'in optimized code': ['new Float64Array(2048)', { calls: 3 }],
    'made by slice': ['template.slice()', { calls: 3 }],
    'made by Node': ['new TextEncoder().encode(text)', { calls: 3 }],
    'after a running job held a buffer': ['new Int32Array(4096)', { calls: 3, scratchMb: 4 }],
  }
  for (const [index, [how, [make, options]]] of Object.entries(CASES).entries())
    test(how, async () => {
      expect(await wrappersOf(`typed${index}.js`, make, options)).toEqual([`typed${index}.js:2`])
    })
})
