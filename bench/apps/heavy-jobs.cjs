// Jobs that leak nothing, and need much memory while they run. sharp and exceljs are installed in HEAVY, beside a photo.
const { execFile } = require('node:child_process')
const { createRequire } = require('node:module')
const { setImmediate: nextTurn, setTimeout: sleep } = require('node:timers/promises')
const { promisify } = require('node:util')

const { HEAVY } = process.env
const installed = createRequire(`${HEAVY}/`)
const sharp = installed('sharp')
// Its cache would keep each decoded photo.
sharp.cache(false)
const { Workbook } = installed('exceljs')

const CONVERT = `
const pages = []
for (let page = 0; page < Number(process.argv[1]); page++) pages.push(require('node:crypto').randomBytes(1 << 20))
for (const page of pages) require('node:crypto').createHash('sha512').update(page).update(page).digest()
setTimeout(() => pages.length, 200)`

const JOBS = {
  resize: (size) =>
    sharp(`${HEAVY}/photo.jpg`)
      .resize(Math.round(2000 * Math.sqrt(size)))
      .webp()
      .toBuffer(),

  async export(size) {
    const book = new Workbook()
    const sheet = book.addWorksheet('Orders')
    for (let row = 0; row < 10_000 * size; row++) {
      sheet.addRow([row, `Customer ${row}`, `c${row}@example.com`, row * 1.5, new Date(row * 1e7), 'paid', row % 7])
      // As if each page came from a database.
      if (row % 1000 === 0) await sleep(10)
    }
    await book.xlsx.writeBuffer()
  },

  convert: (size) => size && promisify(execFile)(process.execPath, ['-e', CONVERT, String(100 * size)]),

  mail: nextTurn,
}

/** `waitMs` stands for a download. */
module.exports = async ({ name, data: { waitMs, size = 1 } }) => {
  if (waitMs) await sleep(waitMs)
  await JOBS[name](size)
}
