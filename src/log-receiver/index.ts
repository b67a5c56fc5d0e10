// The public API of `heroku-jobs/logs`.
export { type LogReceiver, type LogReceiverOptions, logReceiver } from './receiver.js'
