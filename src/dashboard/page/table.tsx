// A table that keeps still under the operator's hands, and that becomes a list of cards on a phone.
import { Component, type ComponentChildren, createContext, Fragment, type JSX } from 'preact'
import { useRef } from 'preact/hooks'

/** No row comes, goes or moves for this long after the pointer has moved over one with a button. */
const POINTER_MS = 1500
/** A cell stops changing while a selection begins or ends in it, for this long at most. */
const SELECTION_MS = 30_000

/** True in a row that is only still shown because the pointer is near. */
export const IsGone = createContext(false)

const since = { pointer: Number.NEGATIVE_INFINITY, selection: 0 }
for (const name of ['pointermove', 'pointerdown'])
  document.addEventListener(name, ({ target }) => {
    if ((target as Element).closest?.('tr')?.querySelector('button')) since.pointer = performance.now()
  })
document.addEventListener('selectionchange', () => Object.assign(since, { selection: performance.now() }))

class Cell extends Component<{ title: string; isRowHead: boolean; children: ComponentChildren }> {
  #element: HTMLElement | null = null
  readonly #setElement = (element: HTMLElement | null): void => {
    this.#element = element
  }

  override shouldComponentUpdate(): boolean {
    const { isCollapsed = true, anchorNode = null, focusNode = null } = getSelection() ?? {}
    if (isCollapsed || performance.now() - since.selection > SELECTION_MS) return true
    const element = this.#element
    return !(element?.contains(anchorNode) || element?.contains(focusNode)) || element.querySelector('button') !== null
  }

  render(): JSX.Element {
    const { title, isRowHead, children } = this.props
    return (
      <td ref={this.#setElement} data-label={title} class={isRowHead ? 'head' : undefined}>
        {children}
      </td>
    )
  }
}

export type Columns<Row> = Record<string, ((row: Row) => ComponentChildren) | false>

interface Props<Row> {
  rows: Row[]
  keyOf(row: Row): string
  columns: Columns<Row>
  empty?: string
  classOf?(row: Row): string | undefined
  /** Shown under a row, across the table. */
  detailOf?(row: Row): ComponentChildren
}

export function Table<Row>({ rows, keyOf, columns, empty, classOf, detailOf }: Props<Row>): JSX.Element | null {
  const shown = useRef(new Map<string, Row>())
  const current = new Map(rows.map((row) => [keyOf(row), row]))
  const isHeld = performance.now() - since.pointer < POINTER_MS && shown.current.size > 0
  shown.current = isHeld ? new Map([...shown.current].map(([key, row]) => [key, current.get(key) ?? row])) : current
  if (shown.current.size === 0) return empty ? <p>{empty}</p> : null

  const cells = Object.entries(columns).flatMap(([title, cell]) => (cell ? { title, cell } : []))
  return (
    <table>
      <thead>
        <tr>
          {cells.map(({ title }) => (
            <th key={title} scope="col" data-label={title}>
              {title}
            </th>
          ))}
        </tr>
      </thead>
      <tbody>
        {[...shown.current].map(([key, row]) => {
          const detail = detailOf?.(row)
          return (
            <Fragment key={key}>
              <tr class={current.has(key) ? classOf?.(row) : 'gone'}>
                <IsGone.Provider value={!current.has(key)}>
                  {cells.map(({ title, cell }, index) => (
                    <Cell key={title} title={title} isRowHead={index === 0}>
                      {cell(row)}
                    </Cell>
                  ))}
                </IsGone.Provider>
              </tr>
              {detail && (
                <tr class="detail">
                  <td colSpan={cells.length}>{detail}</td>
                </tr>
              )}
            </Fragment>
          )
        })}
      </tbody>
    </table>
  )
}
