// How `jobs:size` looks.
import { clip, count, formatBytes } from '../../base/text.js'
import { table } from '../../cli/output.js'
import { LIGHT_BYTES } from './decide.js'
import type { JobSize, TypeSize } from './size.js'

/** The heaviest jobs get a column each among the dyno sizes. */
const COMPARED_JOBS = 4

const isLight = ({ peakBytes }: JobSize): boolean => peakBytes < LIGHT_BYTES
const inWords = (bytes: number | undefined): string | undefined =>
  bytes === undefined ? undefined : bytes < LIGHT_BYTES ? `under ${formatBytes(LIGHT_BYTES)}` : formatBytes(bytes)

export function sizeLines(types: TypeSize[]): string[] {
  if (types.length === 0) return ['No guarded worker has reported in. jobs:doctor says why.']
  return types.flatMap((one, index) => [...(index > 0 ? [''] : []), ...linesOf(one)])
}

function linesOf(size: TypeSize): string[] {
  const { type, restingBytes, quotaBytes, concurrency, jobs } = size
  if (!quotaBytes) return [`${type}: no quota is known, so its jobs are not measured. Set MEMORY_AVAILABLE.`]
  const slots = concurrency ? `, with ${count(concurrency, 'slot')}` : ''
  const heading = `${type}: ${formatBytes(restingBytes ?? 0)} of ${formatBytes(quotaBytes)} at rest${slots}.`
  if (jobs.length === 0) return [`${heading} Too little data: no job has ended there yet.`]
  const rows = table(jobs, {
    Job: ({ name }) => clip(name, 40),
    ...(jobs.some(({ name, queue }) => queue && queue !== name) && { Queue: ({ queue }) => queue && clip(queue, 30) }),
    'Usual peak': ({ usualBytes }) => inWords(usualBytes),
    'Largest peak': ({ peakBytes }) => inWords(peakBytes),
    'Fit at once': (job) => (isLight(job) ? 'many' : job.fits),
    ...(jobs.some((job) => job.hasTooLittleData) && {
      '': (job) => (job.hasTooLittleData ? `too little data, after ${count(job.runs, 'run')}` : ''),
    }),
  })
  return [heading, '', ...rows, ...otherSizes(size), '', adviceOn(size)]
}

function otherSizes({ jobs, sizes, quotaBytes: own }: TypeSize): string[] {
  const compared = jobs.filter((job) => !isLight(job)).slice(0, COMPARED_JOBS)
  if (!sizes?.length || compared.length === 0) return []
  type Size = (typeof sizes)[number]
  const columns = compared.map(({ name, queue }, index) => {
    const label = compared.filter((other) => other.name === name).length > 1 ? `${name} (${queue})` : name
    return [`"${clip(label, 30)}" at once`, ({ fits }: Size) => fits[index]] as const
  })
  const rows = table(sizes, {
    'Dyno size': ({ names }) => clip(names.join(', '), 40),
    Memory: ({ quotaBytes }) => `${formatBytes(quotaBytes)}${quotaBytes === own ? ' (now)' : ''}`,
    ...Object.fromEntries(columns),
  })
  return ['', ...rows]
}

function adviceOn({ jobs, concurrency }: TypeSize): string {
  const [tightest] = jobs.filter((job) => !isLight(job)).sort((a, b) => a.fits - b.fits)
  if (!tightest || (concurrency && tightest.fits >= concurrency)) return 'Every slot can run any of these jobs.'
  const name = `"${clip(tightest.name, 40)}"`
  return tightest.fits === 0
    ? `One ${name} alone comes near the quota. Use a larger dyno, or have it work in smaller pieces.`
    : `Memory limits ${name} to ${tightest.fits} at once. For more, use a larger dyno or more dynos.`
}
