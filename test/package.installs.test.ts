// The package as users get it: packed or from git, in a project and in the real Heroku CLI.
import { execFile } from 'node:child_process'
import { cpSync, mkdirSync, mkdtempSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { afterAll, beforeAll, describe, expect } from 'vitest'
import { programs } from './support/optional.js'
import { BLOAT, LIMIT, ROOT, test, until } from './support/world.js'

const folder = mkdtempSync(join(tmpdir(), 'heroku-jobs-package-'))
const repository = join(folder, 'repository')
const env = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^npm_(package|lifecycle|config_local_prefix)/.test(name)),
)
const sh = async (command, cwd) => (await promisify(execFile)('sh', ['-c', command], { cwd, env })).stdout.trim()
const INSTALL = 'npm install --prefer-offline --no-audit --no-fund'
let tarball

beforeAll(async () => {
  // A copy, because packing runs the build, and other tests are using dist/.
  for (const file of (await sh('git ls-files --cached --others --exclude-standard', ROOT)).split('\n')) {
    if (statSync(join(ROOT, file), { throwIfNoEntry: false })) cpSync(join(ROOT, file), join(repository, file))
  }
  await sh(
    'git init -q && git add . && git -c user.name=test -c user.email=test@example.com commit -qm copy',
    repository,
  )
  await sh(`ln -s '${ROOT}/node_modules' . && npm pack --pack-destination ..`, repository)
  tarball = join(
    folder,
    readdirSync(folder).find((name) => name.endsWith('.tgz')),
  )
}, 300_000)
afterAll(() => rmSync(folder, { recursive: true, force: true }))

// An install from git fetches every dev dependency and builds, and CI runs it beside another suite.
describe.concurrent('the package', { timeout: 900_000 }, () => {
  for (const source of ['a tarball', 'a git URL']) {
    test(`from ${source} is small, and gives a project the library, its types and the binary`, async ({ world }) => {
      const project = join(folder, source.replace(/\W/g, '-'))
      mkdirSync(project)
      await sh(`npm init -y && ${INSTALL} '${source === 'a tarball' ? tarball : `git+file://${repository}`}'`, project)
      expect(Number((await sh('du -sk node_modules', project)).split('\t')[0]) / 1024).toBeLessThan(15)
      expect(
        await sh(
          `node -p "typeof require('heroku-jobs').guard + typeof require('heroku-jobs/logs').logReceiver"`,
          project,
        ),
      ).toBe('functionfunction')
      writeFileSync(
        join(project, 'use.mts'),
        `import { checkpoint, guard, retries } from 'heroku-jobs'
        import 'heroku-jobs/logs'
        import 'heroku-jobs/register'
        guard({ maxRss: '1GB' }).on('state', ({ state }) => state.length + retries().attempts)
        // @ts-expect-error
        guard({}).nothing()
        const point = await checkpoint<number>({})
        await point.save((point.cursor ?? 0) + 1)
        // @ts-expect-error
        await point.save('text')`,
      )
      await sh(
        `'${ROOT}/node_modules/.bin/tsc' --noEmit --strict --module node16 --target es2022 --typeRoots '${ROOT}/node_modules/@types' --types node use.mts >&2`,
        project,
      )

      // With no BullMQ in the project, the commands use their own.
      await world.start({ cwd: project, processes: { worker: 'node fixtures/worker.mjs' }, config: LIMIT })
      const binary = (...words) =>
        world.spawn(
          ['node_modules/.bin/heroku-jobs', ...words, '-a', 'example', '--json'],
          { HEROKU_API_KEY: world.heroku.api.token },
          { cwd: project },
        ).ended
      const first = world.local()
      await world.running({ fail: 'no' })
      await until(async () => (await binary('dead')).json?.length === 1)
      first.kill()
      await first.ended

      await sh(`ln -s '${ROOT}/node_modules/bullmq' node_modules/ && cp -r '${ROOT}/test/fixtures' .`, project)
      await world.heroku.scale('worker', 1)
      await world.work(BLOAT)
      await world.heroku.boots[0].exited
      expect([world.heroku.boots[0].exit, world.calls()]).toEqual([0, ['DELETE /apps/example/dynos/worker.1']])
    })
  }

  test('installs beside any release of a queue library', async () => {
    const project = join(folder, 'beside')
    mkdirSync(project)
    for (const libraries of ['pg-boss@9 bullmq@3 bull@3 bee-queue@1', 'pg-boss@12 bullmq@4 graphile-worker@0.18']) {
      await sh(`rm -f *.json && npm init -y && ${INSTALL} --package-lock-only ${libraries} '${tarball}'`, project)
      expect(await sh('npm pkg get dependencies', project)).toMatch(/heroku-jobs/)
    }
  })

  test('passes publint and arethetypeswrong', async () => {
    expect(await sh(`node_modules/.bin/publint --strict '${tarball}'`, ROOT)).not.toMatch(/Errors|Warnings/)
    expect(await sh(`node_modules/.bin/attw --no-definitely-typed '${tarball}'`, ROOT)).toMatch(/No problems found/)
  })

  for (const [how, words] of [
    ['linked', () => ['plugins:link', ROOT, '--no-install']],
    ['installed from the tarball', () => ['plugins:install', `file:${tarball}`]],
    ['installed from a git URL', () => ['plugins:install', `git+file://${repository}`]],
  ]) {
    test.skipIf(!programs['Heroku CLI'])(
      `${how} in the real Heroku CLI, quiets and stops dynos with the stored login`,
      async ({ world }) => {
        await world.withWorkers(2, { QUEUE: 'own' })
        const offline = {
          DISABLE_TELEMETRY: 'true',
          HEROKU_SKIP_ANALYTICS: '1',
          HEROKU_DISABLE_AUTOUPDATE: '1',
          HEROKU_SKIP_NEW_VERSION_CHECK: 'true',
        }
        const heroku = (all, more = {}) =>
          world.spawn([programs['Heroku CLI'], ...all], { ...offline, ...more }, { cwd: world.folder, label: 'heroku' })
        // npm, which the CLI runs, needs the user's own registry settings.
        const npm = {
          ...env,
          HOME: world.folder,
          HEROKU_HOST: world.heroku.api.url,
          npm_config_userconfig: await sh('npm config get userconfig'),
          npm_config_cache: await sh('npm config get cache'),
          npm_config_prefer_offline: 'true',
        }
        expect(await heroku(words(), npm).ended).toMatchObject({ code: 0 })
        const hosts = ['127.0.0.1', new URL(world.heroku.api.url).host]
        writeFileSync(
          join(world.folder, '.netrc'),
          hosts
            .map((host) => `machine ${host}\n  login operator@example.com\n  password ${world.heroku.api.token}\n`)
            .join(''),
          { mode: 0o600 },
        )

        const loadedBy = async (...all) =>
          (await heroku(all, { DEBUG: 'oclif:*' }).ended).stderr.match(/(?<=dist.commands.jobs.)\S+(?=\.js)/g)
        expect([await loadedBy('version'), await loadedBy('jobs:ps', '-a', 'example')]).toEqual([null, ['ps']])

        const job = await world.running({ gate: 'job' }, { queue: world.queueNamed('worker.1') })
        const quiet = heroku(['jobs:quiet', 'worker.1', '-a', 'example'])
        await world.inState('worker.1', 'quiet')
        world.open('job')
        expect(await quiet.ended).toMatchObject({ code: 0, stdout: expect.stringMatching(/worker\.1 +quiet/) })
        expect((await heroku(['jobs', '-a', 'example', '--json']).ended).json).toMatchObject([
          { state: 'quiet', busy: 0 },
          { state: 'working' },
        ])
        expect((await heroku(['jobs:stop', 'worker.*', '-a', 'example', '--json']).ended).json).toMatchObject([
          { outcome: 'stopped' },
          { outcome: 'stopped' },
        ])
        expect([await job.getState(), world.calls(/stop$/).length]).toEqual(['completed', 2])
        for (const [words, code] of [
          [['jobs:quiet', 'nothing', '-a', 'example'], 1],
          [['jobs:ps'], 2],
        ]) {
          const ended = await heroku(words).ended
          expect([ended.code, ended.stderr]).toEqual([code, expect.stringMatching(/Error: [^\n]*\n$/)])
          expect(ended.stderr).not.toContain('EEXIT')
        }
      },
    )
  }
})
