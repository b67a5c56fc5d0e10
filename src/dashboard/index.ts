// The public API of `heroku-jobs/dashboard`.
export { type DashboardOptions, dashboard } from './mounted.js'
