// The three ways that metrics leave a worker.
import { spawnSync } from 'node:child_process'
import { describe, expect } from 'vitest'
import { programs } from '../../support/optional.js'
import { BIN, test, until } from '../../support/world.js'

const APP = 'test/fixtures/monitored.mjs'
const ODD_QUEUE = 'a "b"\\ sample#x=1\né'

/** Leaves "mail" paused, with 2 jobs completed, 1 failed, 1 postponed and 3 waiting. */
async function worked(world, env, words = [APP]) {
  await world.start()
  const worker = world.local(env, words)
  await world.saw({ app: 'ready' })
  const mail = world.queueNamed('mail')
  for (const data of [{}, {}, { fail: 'no' }, { postpone: true }]) await mail.add('job', data)
  await until(async () => (await mail.getJobCountByTypes('completed', 'failed', 'delayed')) === 4)
  await mail.pause()
  await mail.addBulk(Array(3).fill({ name: 'job', data: {}, opts: { timestamp: Date.now() - 3_600_000 } }))
  return worker
}

describe.concurrent('metrics', () => {
  test.skipIf(!programs.promtool)('for Prometheus have each series once, and pass promtool', async ({ world }) => {
    const env = { JOBS_LIVENESS_PORT: '0', JOBS_LIVENESS_HOST: '127.0.0.1', OTHER_QUEUE: ODD_QUEUE }
    await worked(world, env, [BIN, 'run', '-n', '2', APP])
    await world.registered(2)
    const { port } = await world.saw({ event: 'liveness' })
    const text = await (await fetch(`http://127.0.0.1:${port}/metrics`)).text()
    const { status, stderr } = spawnSync(programs.promtool, ['check', 'metrics'], { input: text, encoding: 'utf8' })
    expect({ status, stderr }).toEqual({ status: 0, stderr: '' })
    const series = text.match(/^heroku.*\}/gm)
    expect(series.filter((one, index) => series.indexOf(one) !== index)).toEqual([])
    const values = (name, labels = '') =>
      [...text.matchAll(new RegExp(`^heroku_jobs_${name}\\{.*queue="mail"${labels}\\} (.*)`, 'gm'))].map(([, n]) =>
        Number(n),
      )
    const sum = (...all) => values(...all).reduce((a, b) => a + b)
    expect([values('queue_waiting'), values('queue_slots'), values('queue_jobs', ',set="failed"')]).toEqual([
      [3, 3],
      [5, 5],
      [1, 1],
    ])
    expect(values('queue_latency_seconds').map((seconds) => Math.round(seconds / 3600))).toEqual([1, 1])
    expect([
      ...['completed', 'failed', 'postponed'].map((outcome) => sum('runs_total', `,outcome="${outcome}"`)),
      sum('run_duration_seconds_count'),
      sum('run_duration_seconds_bucket', ',le="5000"'),
    ]).toEqual([2, 1, 1, 3, 3])
  })

  test('go to the log as sample# lines, with the counts since the last line', async ({ world }) => {
    const { output } = await worked(world, { JOBS_METRICS_LOG: '200ms', OTHER_QUEUE: ODD_QUEUE })
    await world.saw(/queue=mail .*sample#jobs_queue_waiting=3 sample#jobs_queue_latency_seconds=3[67]\d\d\b/)
    const lines = output.stdout.match(/^[^{\n].*(?=\n)/gm)
    expect(
      lines.filter((line) => !/^source=[\w.:-]+ dyno=box( queue=[\w.:-]+)?( sample#\w+=[\d.]+)+$/.test(line)),
    ).toEqual([])
    expect([...new Set(lines.map((line) => line.split(' ')[0]))].sort()).toEqual([
      'source=box',
      'source=box.a_20_22b_22_5c_20sample_23x_3d1_a_e9',
      'source=box.mail',
    ])
    const total = (name) =>
      lines.reduce((sum, line) => sum + Number(new RegExp(`#jobs_${name}=(\\d+)`).exec(line)?.[1] ?? 0), 0)
    expect([total('runs_completed'), total('runs_failed'), lines.join()]).toEqual([
      2,
      1,
      expect.stringMatching(/#jobs_memory_bytes=.*#jobs_run_p95_seconds=/),
    ])
  })

  for (const when of ['first', 'later'])
    test(`go to an OpenTelemetry SDK that the app starts ${when}`, async ({ world }) => {
      const worker = await worked(world, { OTEL: when })
      worker.kill('SIGWINCH')
      const { metrics, errors } = await world.saw({ app: 'collected' })
      const ofMail = (name, outcome) => {
        const { descriptor, dataPoints } = metrics.find((one) => one.descriptor.name === `heroku_jobs.${name}`)
        const { value } = dataPoints.find(
          ({ attributes }) => attributes.queue === 'mail' && attributes.outcome === outcome,
        )
        return [value.count ?? value, descriptor.unit]
      }
      expect([
        errors,
        ofMail('queue_waiting'),
        ofMail('runs', 'failed'),
        ofMail('run_duration'),
        ofMail('queue_latency')[1],
      ]).toEqual([[], [3, ''], [1, ''], [3, 's'], 's'])
    })

  test('cost no read of a queue while nobody asks for them', async ({ world }) => {
    await worked(world, {})
    await world.ok('ps')
    const reads = async () => /cmdstat_hstrlen/.test(await world.redis.info('commandstats'))
    expect(await reads()).toBe(false)
    await world.ok('queues')
    expect(await reads()).toBe(true)
  })
})
