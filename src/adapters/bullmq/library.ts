// The build bundles BullMQ into this file. Only commands load it, and only when they touch jobs.
export { Queue } from 'bullmq'
