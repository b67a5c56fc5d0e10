import { execFile } from 'node:child_process'
import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { promisify } from 'node:util'
import { describe, expect } from 'vitest'
import { GENERATED_DOCS } from '../scripts/docs.js'
import { programs } from './support/optional.js'
import { BIN, ROOT, test, until } from './support/world.js'

const DOCS = [
  'README.md',
  'CONTRIBUTING.md',
  'examples/app/README.md',
  ...readdirSync(`${ROOT}/docs`, { recursive: true }).flatMap((name) => (name.endsWith('.md') ? `docs/${name}` : [])),
]
const read = (file) => readFileSync(join(ROOT, file), 'utf8')
const filesIn = (folders, pattern) =>
  folders.flatMap((folder) =>
    readdirSync(join(ROOT, folder), { recursive: true }).flatMap((file) =>
      pattern.test(file) && !file.includes('node_modules') ? join(folder, file) : [],
    ),
  )

/** The anchors that GitHub gives a page's headings. */
function anchorsOf(file) {
  const headings =
    read(file)
      .replace(/```[\s\S]*?```/g, '')
      .match(/(?<=^#+ ).*/gm) ?? []
  return headings.map((text) =>
    text
      .toLowerCase()
      .replace(/[^\p{L}\d _-]/gu, '')
      .replaceAll(' ', '-'),
  )
}

/** In a doc, a line is code. In a message it ends with its clause. */
function herokuLines() {
  const inDocs = DOCS.flatMap((file) => {
    const code =
      read(file)
        .replace(/^#.*/gm, '')
        .match(/```\w*\n[\s\S]*?```|`[^`\n]+`/g) ?? []
    return code.flatMap((text) => text.match(/(?<=^|[\s`])(?<!push )heroku [^`\n#&|]+/gm) ?? [])
  })
  const inMessages = filesIn(['src', 'commands'], /\.ts$/).flatMap((file) => {
    const code = read(file)
      .replace(/^\s*(\/\/|\/?\*).*/gm, '')
      .replace(/(?<=[ =])\$\{[\w.]+\}/g, '1')
    return (
      code.match(
        /(?<=(?:[\w:.] |['`]))heroku (?:[a-z]+:[a-z]|(?:run|logs|login|status|ps|jobs)\b).*?(?=[.,](?:\s|['"`$])|['"`]| or | shows |$)/gm,
      ) ?? []
    )
  })
  return [...new Set([...inDocs, ...inMessages].map((line) => line.trim().replace(/(?<=\w)\.$/, '')))]
}

describe.concurrent('the docs', () => {
  test('that are generated are current (npm run docs)', () => {
    for (const [file, write] of Object.entries(GENERATED_DOCS)) expect(read(file)).toBe(write())
  })

  test('and the messages never have a command that could download a package of our name', () => {
    const files = filesIn(['src', 'commands', 'examples', 'docs', 'simulator'], /(\.(ts|mjs|json|md)|Procfile)$/)
    const downloads = /\b(npx|pnpx|bunx|dlx|npm (exec|x|i|install|add)|plugins:install)( +-\S+)* +heroku-jobs(?![\w.-])/
    expect([...DOCS, ...files].filter((file) => downloads.test(read(file)))).toEqual([])
    expect('release: npx -y heroku-jobs hold').toMatch(downloads)
  })

  test('link only to files and headings that exist', () => {
    const links = DOCS.flatMap((from) =>
      [...read(from).matchAll(/\]\((?!http)([^)#]*)(?:#([^)]*))?\)/g)].map(([, path, anchor]) => ({
        from,
        to: path ? join(dirname(from), path) : from,
        anchor,
      })),
    )
    expect(links.filter(({ anchor }) => anchor).length).toBeGreaterThan(10)
    const works = ({ to, anchor }) => existsSync(join(ROOT, to)) && (!anchor || anchorsOf(to).includes(anchor))
    expect(links.filter((link) => !works(link)).map((link) => Object.values(link).join(' '))).toEqual([])
    expect(DOCS.filter((file) => !links.some(({ from, to }) => to === file && from !== file))).toEqual(['README.md'])
  })

  test('that the code mentions exist', () => {
    const code = filesIn(['src', 'commands', 'scripts', 'bench', 'test', 'examples'], /\.(m?ts|tsx|mjs|yaml)$/)
    const pages = code.flatMap((file) => read(file).match(/\bdocs\/[\w/-]+\.md/g) ?? [])
    expect(pages.length).toBeGreaterThan(5)
    expect(pages.filter((page) => !DOCS.includes(page))).toEqual([])
  })

  test('list each event that the code logs', () => {
    const code = filesIn(['src/core', 'src/features', 'src/manager', 'src/log-receiver'], /\.ts$/).map(read).join('')
    const names = code.match(
      /(?<=\bevent: '|(?:report|#say|#noSecondCall)\(\s*'(?:info|warn|error)',\s*'|#warn\(\s*')[a-z-]+(?=')/g,
    )
    expect(new Set(names).size).toBeGreaterThan(30)
    expect(names.filter((name) => !read('docs/reference/events.md').includes(`\`${name}\``))).toEqual([])
  })

  test('have code samples that type-check against the built package', async () => {
    mkdirSync(`${ROOT}/.cache`, { recursive: true })
    const folder = mkdtempSync(`${ROOT}/.cache/samples-`)
    const samples = DOCS.flatMap((file) =>
      [...read(file).matchAll(/```[tj]s\n([\s\S]*?)```/g)].map(([, code]) => `${code}\nexport {}`),
    )
    const given = `
      declare const connection: { url: string }
      declare function send(job: unknown): Promise<void>
      declare const worker: import('bullmq').Worker
      declare const database: { end(): Promise<void>; ping(): Promise<boolean> }
      declare function nextMessage(): Promise<string>`
    const files = [given, ...samples].map((code, index) => {
      const file = join(folder, index ? `${index}.mts` : 'given.d.ts')
      writeFileSync(file, code)
      return file
    })
    const options = '--noEmit --strict --skipLibCheck --module node16 --target es2022 --types node'.split(' ')
    const { stdout } = await promisify(execFile)(`${ROOT}/node_modules/.bin/tsc`, [...options, ...files], {
      cwd: ROOT,
    }).catch((error) => error)
    rmSync(folder, { recursive: true })
    expect([stdout, samples.length > 5]).toEqual(['', true])
  })

  test.skipIf(!programs['Heroku CLI'])(
    'and the messages have only heroku lines that the real CLI takes',
    async ({ world }) => {
      await world.start()
      const lines = herokuLines()
      const wrong = ['heroku run heroku-jobs listen --test worker.1', 'heroku ps:restart worker.1', 'heroku jobs:quite']
      const words = [
        'test/fixtures/parse-lines.mjs',
        programs['Heroku CLI'],
        ROOT,
        JSON.stringify([...lines, ...wrong]),
      ]
      const { json, stderr } = await world.spawn(words, { HEROKU_APP: 'example' }).ended
      expect(Object.keys(json ?? { [stderr]: '' }), JSON.stringify(json)).toEqual(wrong)
      expect(lines).toEqual(expect.arrayContaining(['heroku jobs:quiet worker.1', 'heroku run -- heroku-jobs COMMAND']))
    },
  )

  test('have an example app that runs from its Procfile', async ({ world }) => {
    const lines = read('examples/app/Procfile').trim().split('\n')
    const processes = Object.fromEntries(lines.map((line) => line.replace('heroku-jobs', `node ${BIN}`).split(': ')))
    // Its own package.json would hide this package from it, so it runs from a copy.
    const cwd = mkdtempSync(`${mkdirSync(`${ROOT}/.cache`, { recursive: true }) ?? `${ROOT}/.cache`}/example-`)
    world.cleanUps.push(() => rmSync(cwd, { recursive: true }))
    for (const file of ['web.mjs', 'worker.mjs', 'connection.mjs'])
      writeFileSync(join(cwd, file), read(`examples/app/${file}`))
    await world.start({ processes, cwd, config: { MAX_RSS: '85%', HOST: '127.0.0.1' } })
    await Promise.all([world.heroku.scale('web', 1), world.heroku.scale('worker', 1)])
    await world.registered(2)
    const response = await fetch(`http://127.0.0.1:${world.heroku.dyno('web.1').plan.port}/jobs/mail`, {
      method: 'POST',
    })
    expect(response.status).toBe(202)
    await until(() => world.lines(/Finished mail/).length === 1)
  })
})
