#!/usr/bin/env node
require('../dist/src/cli/binary.js').main(process.argv.slice(2))
