import type { SettingOptions } from '../../settings/table.js'
/**
 * Makes a BullMQ `Queue` send the job names in JOBS_QUARANTINE, and those added with `jobs:quarantine:add`, to the
 * queue `<name>-quarantine`. Returns the same queue.
 */
export function quarantine<Queue extends object>(
  queue: Queue,
  options: Pick<SettingOptions, 'quarantine' | 'redisUrl' | 'redisVerify' | 'appName'> = {},
): Queue {
  return (require('./routing.js') as typeof import('./routing.js')).route(queue, options)
}
