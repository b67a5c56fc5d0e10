// What each folder may import, besides itself, `base` and Node. `npm run lint` refuses anything else, and any circle.
// A name is a folder or a file of src/, a folder at the top, or a package.
const IN_WORKER = 'settings machine redis intrusion core'
const EVERY_FEATURE = `${IN_WORKER} adapters operator cli dashboard/part.ts dashboard/page preact`

const MAY_IMPORT = {
  base: 'pino',
  settings: 'fastest-levenshtein',
  machine: 'settings',
  redis: 'settings ioredis',
  intrusion: 'machine',
  // It knows a feature, an adapter or a platform only from a list.
  core: `${IN_WORKER} features/list.ts platforms/detect.ts`,
  adapters: `${IN_WORKER} bullmq ioredis`,
  platforms: 'settings machine core/platform.ts heroku-client https-proxy-agent',

  // A feature can be deleted along with the ones that name it here.
  'features/checkpoints': `${EVERY_FEATURE} guard.ts`,
  'features/drill': `${EVERY_FEATURE} platforms`,
  'features/failed-jobs': `${EVERY_FEATURE} features/recovery @oclif/core`,
  'features/leaks': EVERY_FEATURE,
  'features/liveness': EVERY_FEATURE,
  'features/metrics': `${EVERY_FEATURE} @opentelemetry/api`,
  'features/notices': `${EVERY_FEATURE} platforms/proxy.ts`,
  'features/pidfile': EVERY_FEATURE,
  'features/quarantine': `${EVERY_FEATURE} platforms features/leaks features/queue-health`,
  'features/queue-health': `${EVERY_FEATURE} ioredis`,
  'features/recovery': EVERY_FEATURE,
  'features/throng': EVERY_FEATURE,
  'features/throttle': EVERY_FEATURE,
  'features/time-limits': EVERY_FEATURE,
  'features/watchdog': `${EVERY_FEATURE} platforms features/notices`,
  'features/*.ts': 'core features operator dashboard preact',
  '*.ts': 'settings core adapters features',

  operator: `${IN_WORKER} adapters platforms features/operator-list.ts ioredis`,
  manager: `${IN_WORKER} platforms features/liveness features/pidfile`,
  'log-receiver': `${IN_WORKER} operator platforms features/notices`,
  dashboard: `${IN_WORKER} operator platforms features/operator-list.ts features/page-list.tsx uplot preact`,
  cli: `${IN_WORKER} operator manager platforms @oclif/core`,
  commands: 'settings cli operator features log-receiver dashboard manager @oclif/core',
}

function pathOf(name) {
  const pattern = name.endsWith('*.ts')
    ? name.replace('*.ts', '[^/]+$')
    : /\.tsx?$/.test(name)
      ? `${name}$`
      : `${name}/`
  return name === 'commands' ? `^${pattern}` : `^src/${pattern}|(^|/)node_modules/${pattern}`
}

const rows = Object.entries(MAY_IMPORT).map(([folder, names]) => ({
  name: `what ${folder} may import`,
  from: { path: pathOf(folder) },
  to: { pathNot: [folder, 'base', ...names.split(' ')].map(pathOf), dependencyTypesNot: ['core'] },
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
    // A list loads its features only when they are needed.
    {
      name: 'circle of imports',
      from: {},
      to: { circular: true, viaOnly: { pathNot: '^src/features/[\\w-]*list\\.tsx?$' } },
    },
  ].map((rule) => ({ ...rule, severity: 'error' })),
  options: {
    // Imports of types count.
    tsPreCompilationDeps: true,
    enhancedResolveOptions: { exportsFields: ['exports'], conditionNames: ['require', 'import', 'default'] },
    doNotFollow: { path: 'node_modules|^dist/' },
  },
}
