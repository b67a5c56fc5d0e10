import { dirname, sep } from 'node:path'

/** Our build's folder. In an app's bundle there is none. */
export const OWN_FOLDER =
  typeof __dirname === 'string' && __dirname.endsWith(`${sep}src${sep}base`) ? dirname(__dirname) + sep : undefined

/** True of a path or a stack's line that is this package's, in any of its copies. */
export function isOwnCode(text: string, folder = OWN_FOLDER): boolean {
  return /node_modules\/heroku-jobs\//.test(text) || (folder !== undefined && text.includes(folder))
}
