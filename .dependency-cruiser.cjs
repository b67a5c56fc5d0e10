// What each folder may import, besides itself, `base` and Node. `npm run lint` refuses anything else, and any circle.
// A name is a folder of src/, a folder at the top, or a package.
const MAY_IMPORT = {
  base: 'pino',
  settings: 'fastest-levenshtein',
  memory: 'settings',
  intrusion: 'memory',
  leaks: 'memory intrusion',
  testing: 'memory intrusion leaks',
  fleet: 'settings ioredis',
  platform: 'settings memory heroku-client https-proxy-agent',
  restart: 'fleet platform',
  queues: 'settings fleet intrusion bullmq ioredis',
  manager: 'settings intrusion memory platform',
  notify: 'fleet platform',

  'worker/process': 'settings memory fleet platform restart queues manager/channel',
  'worker/jobs': 'worker/process settings fleet platform queues',
  'worker/restart': 'worker/process worker/jobs settings memory leaks fleet platform restart manager/channel',
  'worker/shutdown': 'worker/process worker/jobs settings memory intrusion fleet platform manager/channel',
  'worker/deaths': 'worker/process worker/jobs settings memory fleet platform queues manager/channel',
  'worker/leaks': 'worker/process worker/jobs memory intrusion leaks fleet queues',
  'worker/reports':
    'worker/process worker/jobs worker/leaks memory leaks fleet platform queues manager/channel @opentelemetry/api',
  'worker/causes':
    'worker/process worker/jobs worker/restart worker/reports intrusion settings memory fleet notify platform restart manager/channel',
  'worker/*.ts': 'worker intrusion settings fleet platform queues notify manager/channel',
  '*.ts': 'worker settings queues',

  control: 'settings intrusion memory leaks fleet notify platform restart queues ioredis',
  logs: 'control settings fleet notify platform',
  dashboard: 'control settings fleet platform uplot preact',
  cli: 'control manager settings memory leaks fleet platform queues @oclif/core',
  commands: 'cli control logs dashboard manager settings @oclif/core',
}

function pathOf(name) {
  const pattern = name.endsWith('*.ts') ? name.replace('*.ts', '[^/]+$') : `${name}/`
  return name === 'commands' ? `^${pattern}` : `^src/${pattern}|(^|/)node_modules/${pattern}`
}

const rows = Object.entries(MAY_IMPORT).map(([folder, names]) => ({
  name: `what ${folder} may import`,
  from: { path: pathOf(folder) },
  to: { pathNot: [folder, 'base', ...(names.match(/\S+/g) ?? [])].map(pathOf), dependencyTypesNot: ['core'] },
}))

module.exports = {
  forbidden: [
    ...rows,
    {
      name: 'folder with no row in the table',
      from: { path: '^src/', pathNot: Object.keys(MAY_IMPORT).map(pathOf) },
      to: {},
    },
    {
      name: 'the inspector outside src/intrusion',
      from: { path: '^(src|commands)/', pathNot: pathOf('intrusion') },
      to: { path: '^(node:)?inspector(/|$)' },
    },
    {
      name: 'a way past the gate',
      from: { pathNot: [pathOf('intrusion'), '^test/'] },
      to: { path: '^src/intrusion/v8\\.ts$' },
    },
    { name: 'circle of imports', from: {}, to: { circular: true } },
  ].map((rule) => ({ ...rule, severity: 'error' })),
  options: {
    // Imports of types count.
    tsPreCompilationDeps: true,
    enhancedResolveOptions: { exportsFields: ['exports'], conditionNames: ['require', 'import', 'default'] },
    doNotFollow: { path: 'node_modules|^dist/' },
  },
}
