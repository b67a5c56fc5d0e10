const url = process.env.REDIS_URL ?? 'redis://127.0.0.1:6379'

// Heroku Key-Value Store signs its own certificate. The guard knows that, but BullMQ's connection must be told.
export const connection = { url, tls: url.startsWith('rediss:') ? { rejectUnauthorized: false } : undefined }
