// Builds dist/. Plain JavaScript, because npm runs it when the package is installed from git.
import { execFile } from 'node:child_process'
import { copyFileSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { buildSync } from 'esbuild'

process.chdir(fileURLToPath(new URL('..', import.meta.url)))
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')

rmSync('dist', { recursive: true, force: true })
const compile = (...flags) => promisify(execFile)(process.execPath, [tsc, '-p', 'tsconfig.build.json', ...flags])
// Each worker keeps the text of what it loads, so the comments stay only in the types.
await Promise.all([compile('--removeComments'), compile('--declaration', '--emitDeclarationOnly')])

const WATCHDOG = 'dist/src/features/watchdog/source.js'
const bundles = [
  // Commands run where the app's BullMQ is not, and as a dependency it would double our size.
  {
    entryPoints: ['src/adapters/bullmq/library.ts'],
    outfile: 'dist/src/adapters/bullmq/library.js',
    platform: 'node',
    mainFields: ['module', 'main'],
    external: ['ioredis', 'pg', 'redis', 'msgpackr-extract'],
    keepNames: true,
  },
  { entryPoints: ['src/features/watchdog/thread.ts'], outfile: WATCHDOG, platform: 'node', keepNames: true },
  { entryPoints: ['src/dashboard/page/main.tsx', 'src/dashboard/page/style.css'], outdir: 'dist/src/dashboard/page' },
]
const inputs = bundles.flatMap((bundle) =>
  Object.keys(buildSync({ bundle: true, minify: true, metafile: true, logLevel: 'error', ...bundle }).metafile.inputs),
)
writeFileSync(WATCHDOG, `exports.SOURCE = ${JSON.stringify(readFileSync(WATCHDOG, 'utf8'))}\n`)
copyFileSync('src/dashboard/page/index.html', 'dist/src/dashboard/page/index.html')

const folders = new Set(inputs.flatMap((file) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(file)?.[0] ?? []))
const notices = [...folders].sort().map((folder) => {
  const licence = readdirSync(folder).find((name) => /^licen[cs]e/i.test(name))
  const { name, license } = JSON.parse(readFileSync(`${folder}/package.json`, 'utf8'))
  return `${name}\n\n${licence ? readFileSync(`${folder}/${licence}`, 'utf8') : `${license}\n`}`
})
writeFileSync('dist/BUNDLED-LICENSES.txt', notices.join('\n\n'))
