import { plain } from '../base/text.js'

export type Columns<Row> = Record<string, (row: Row) => string | number | null | undefined>

/** Every cell is shown as text, whatever is in it. */
export function table<Row>(rows: Row[], columns: Columns<Row>): string[] {
  const cells = [
    Object.keys(columns),
    ...rows.map((row) => Object.values(columns).map((cell) => plain(String(cell(row) ?? '-')))),
  ]
  const widths = Object.keys(columns).map((_, index) =>
    cells.reduce((most, row) => Math.max(most, row[index]?.length ?? 0), 0),
  )
  return cells.map((row) =>
    row
      .map((cell, index) => cell.padEnd(widths[index] ?? 0))
      .join('  ')
      .trimEnd(),
  )
}

export function timeOf(at: number | undefined): string | undefined {
  return at ? `${new Date(at).toISOString().slice(0, 19)}Z` : undefined
}
