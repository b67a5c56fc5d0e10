// Heroku Key-Value Store signs its own certificate. It lives on EC2 host names.
const EC2_HOST = /^ec2-[\d-]+\.[a-z0-9.-]+\.amazonaws\.com$/

/** For a Heroku app, loopback counts too: that is a tunnel to it, or a simulator. */
export function mayBeHerokuRedis({ hostname }: URL): boolean {
  return EC2_HOST.test(hostname) || ['127.0.0.1', 'localhost', '[::1]'].includes(hostname)
}
