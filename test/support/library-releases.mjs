// What `npm run compat` installs. The releases, and what each must do, are read from the table in docs/reference/queue-libraries.md.
import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { CACHE } from '../../scripts/redis-server.mjs'

const PACKAGES = {
  BullMQ: 'bullmq',
  Bull: 'bull',
  'Bee-Queue': 'bee-queue',
  'pg-boss': 'pg-boss',
  'Graphile Worker': 'graphile-worker',
}

/** Other people's frameworks and tools, by the folder that they share. */
export const APPS = {
  nest: [
    '@nestjs/core@12.7.0',
    '@nestjs/common@12.7.2',
    '@nestjs/platform-express@12.6.3',
    '@nestjs/bullmq@12.0.0',
    '@nestjs/bull@12.0.0',
    'bullmq@5.81.6',
    'bull@4.16.5',
    'reflect-metadata@0.2.2',
    'rxjs@7.8.2',
  ],
  throng: ['throng@5.0.0', 'bull@3.29.3'],
  sqs: ['sqs-consumer@15.0.3'],
  tools: ['jest@30.5.2', 'nodemon@3.1.14'],
  yarn: ['@yarnpkg/cli-dist@4.18.1'],
}

/** `npm run compat -- --all` */
export const RUNS_ALL = Boolean(process.env.JOBS_TEST_ALL)

const [major, minor] = process.versions.node.split('.').map(Number)
const cached = join(CACHE, 'node-22/bin/node')
export const NODE_22 = major > 22 || (major === 22 && minor >= 18) ? process.execPath : existsSync(cached) && cached

export const folderOf = (packages) => join(CACHE, 'compat', packages.join('+').replaceAll('/', '-').slice(0, 200))

function releasesOf(row) {
  const [library, tested, quiet, abort, poison] = row.split(/\s*\|\s*/).slice(1)
  const family = /^(.+?) \d/.exec(library)[1]
  const isOnPostgres = library.endsWith('on Postgres')
  return tested.split(', ').map((version, index, all) => {
    const [first, second] = version.split('.').map(Number)
    const drivers = family === 'BullMQ' && first >= 6 ? ['ioredis@6.2.0', 'pg@8.23.1'] : []
    const packages = [`${PACKAGES[family]}@${version}`, ...drivers]
    const needs22 = (family === 'pg-boss' && first >= 11) || (family === 'Graphile Worker' && second >= 18)
    return {
      title: `${family} ${version}${isOnPostgres ? ' on Postgres' : ''}`,
      family: isOnPostgres ? 'BullMQ on Postgres' : family,
      version,
      packages,
      folder: folderOf(packages),
      node: needs22 ? NODE_22 : process.env.JOBS_TEST_NODE,
      // By default the newest release of each row stands for the others, which get a smoke test.
      getsAllTests: RUNS_ALL || index === all.length - 1,
      isGuarded: quiet === 'yes',
      hasAbortSignal: abort === 'yes',
      setsAside: poison === 'set aside',
    }
  })
}

const docs = readFileSync(new URL('../../docs/reference/queue-libraries.md', import.meta.url), 'utf8')
export const RELEASES = /^\| Library \| Tested .*\n.*\n((?:\|.*\n)+)/m
  .exec(docs)[1]
  .trim()
  .split('\n')
  .flatMap(releasesOf)
