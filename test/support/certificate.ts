import { execFileSync } from 'node:child_process'

/** The paths of a key and of a certificate that it signed itself, for heroku.localhost. */
export function selfSigned({ folder }) {
  const [key, cert] = [`${folder}/key.pem`, `${folder}/cert.pem`]
  const words = 'req -x509 -newkey rsa:2048 -nodes -subj /CN=self -addext subjectAltName=DNS:heroku.localhost'.split(
    ' ',
  )
  execFileSync('openssl', [...words, '-keyout', key, '-out', cert], { stdio: 'ignore' })
  return { key, cert }
}
