// Builds the page from nodes and text. Nothing here parses HTML, so users' text stays text.

type Content = Node | string

export function element(tag: string, content: Content | Content[] = [], className = ''): HTMLElement {
  const made = document.createElement(tag)
  made.className = className
  made.append(...[content].flat())
  return made
}

export function byId(id: string): HTMLElement {
  return document.getElementById(id) as HTMLElement
}

/** Leaves an unchanged part alone, so that focus and selection last. */
export function show(id: string, ...content: Node[]): void {
  const next = element('div', content)
  if (next.textContent !== byId(id).textContent) byId(id).replaceChildren(...next.childNodes)
}

export function table<Row>(
  rows: Row[],
  empty: string,
  columns: Record<string, (row: Row) => Content | Content[]>,
): HTMLElement {
  if (rows.length === 0) return element('p', empty)
  const head = element(
    'tr',
    Object.keys(columns).map((title) => element('th', title)),
  )
  const body = rows.map((row) =>
    element(
      'tr',
      Object.values(columns).map((cell) => element('td', cell(row))),
    ),
  )
  return element('table', [element('thead', head), element('tbody', body)])
}
