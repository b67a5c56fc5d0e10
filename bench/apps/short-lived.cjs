// Lives just long enough to count as booted, so that it is replaced with no backoff.
require('heroku-jobs').guard()
setTimeout(() => process.exit(1), 1200)
