// Builds dist/. Plain JavaScript, because npm runs it when the package is installed from git.
import { execFileSync } from 'node:child_process'
import { copyFileSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { fileURLToPath } from 'node:url'
import { Plugin } from '@oclif/core'
import { buildSync } from 'esbuild'
import { joinCore } from './join-core.mjs'

process.chdir(fileURLToPath(new URL('..', import.meta.url)))
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')

rmSync('dist', { recursive: true, force: true })
execFileSync(process.execPath, [tsc, '-p', 'tsconfig.build.json'], { stdio: 'inherit' })
await joinCore()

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

// With no manifest, the Heroku CLI would load all of our commands for each of its own.
const plugin = new Plugin({ root: process.cwd(), ignoreManifest: true, errorOnManifestCreate: true })
await plugin.load()
writeFileSync('oclif.manifest.json', JSON.stringify(plugin.manifest))

const folders = new Set(inputs.flatMap((file) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(file)?.[0] ?? []))
const notices = [...folders].sort().map((folder) => {
  const licence = readdirSync(folder).find((name) => /^licen[cs]e/i.test(name))
  const { name, license } = JSON.parse(readFileSync(`${folder}/package.json`, 'utf8'))
  return `${name}\n\n${licence ? readFileSync(`${folder}/${licence}`, 'utf8') : `${license}\n`}`
})
writeFileSync('dist/BUNDLED-LICENSES.txt', notices.join('\n\n'))
