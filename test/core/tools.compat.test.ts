// Developers' tools that package.json does not have.
import { describe } from 'vitest'
import { passesUnitTests, survivesSaves } from '../support/development.js'
import { APPS, folderOf } from '../support/library-releases.mjs'
import { test } from '../support/world.js'

const bin = (name) => `${folderOf(APPS.tools)}/node_modules/.bin/${name}`

describe.concurrent('in development', () => {
  test('file saves under nodemon set no job aside', ({ world }) => survivesSaves(world, [bin('nodemon')]))

  test('unit tests in Jest can use fake timers, and leave no death behind', ({ world }) =>
    passesUnitTests(world, [bin('jest'), '--runInBand', '--transform={}'], 'jest'))
})
