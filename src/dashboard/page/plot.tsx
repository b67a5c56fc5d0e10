// A chart of values over time.
import type { JSX } from 'preact'
import { useEffect, useRef } from 'preact/hooks'
import uPlot from 'uplot'
import { clip } from '../../base/text.js'

const HEIGHT = 160

export interface Line {
  label: string
  /** The name of a colour in the style sheet. */
  colour: string
  isDashed?: boolean
}

/** A vertical line. */
export interface Mark {
  at: number
  colour: string
  label?: string
}

interface Props {
  /** For a screen reader. */
  description: string
  lines: Line[]
  /** Times in milliseconds, and then the values of each line. It is drawn again when this is another array. */
  data: [number[], ...(number | null)[][]]
  marks?: Mark[]
  format(value: number): string
  /** The axis reaches at least this. */
  least?: number
}

const colourOf = (name: string) => (): string =>
  getComputedStyle(document.documentElement).getPropertyValue(`--${name}`)

function drawMarks(plot: uPlot, marks: Mark[]): void {
  const { ctx, bbox } = plot
  ctx.save()
  for (const { at, colour, label } of marks) {
    const left = Math.max(bbox.left, Math.min(plot.valToPos(at, 'x', true), bbox.left + bbox.width))
    Object.assign(ctx, { fillStyle: colourOf(colour)(), textAlign: 'left', textBaseline: 'bottom' })
    ctx.fillRect(left, bbox.top, (label ? 1 : 2) * devicePixelRatio, bbox.height)
    if (label) ctx.fillText(clip(label, 12), left + 3 * devicePixelRatio, bbox.top + bbox.height)
  }
  ctx.restore()
}

function optionsFor(props: () => Props): uPlot.Options {
  const { lines, format, least = 1 } = props()
  const axis = { stroke: colourOf('faint'), grid: { stroke: colourOf('line'), width: 1 }, ticks: { show: false } }
  const clock = (at: number): string => new Date(at).toLocaleTimeString([], { hour12: false })
  return {
    width: 300,
    height: HEIGHT,
    ms: 1,
    legend: { live: false },
    cursor: { show: false },
    scales: {
      x: { range: (_, first, last) => [Math.min(first, last - 30_000), last] },
      y: { range: (_, __, most) => [0, Math.max(least, most * 1.1)] },
    },
    axes: [
      { ...axis, space: 90, size: 30, values: (_, times) => times.map(clock) },
      { ...axis, size: 66, values: (_, values) => values.map(format) },
    ],
    series: [
      {},
      ...lines.map(({ label, colour, isDashed }) => ({
        label,
        stroke: colourOf(colour),
        points: { show: false },
        ...(isDashed ? { dash: [5, 5], width: 1 } : { width: 2 }),
      })),
    ],
    hooks: { draw: [(plot) => drawMarks(plot, props().marks ?? [])] },
  }
}

export function Plot(props: Props): JSX.Element {
  const [box, plot, latest] = [useRef<HTMLDivElement>(null), useRef<uPlot | undefined>(undefined), useRef(props)]
  latest.current = props
  useEffect(() => {
    const element = box.current as HTMLElement
    const made = new uPlot(
      optionsFor(() => latest.current),
      latest.current.data,
      element,
    )
    const observer = new ResizeObserver(() => made.setSize({ width: element.clientWidth, height: HEIGHT }))
    observer.observe(element)
    plot.current = made
    return () => {
      observer.disconnect()
      made.destroy()
    }
  }, [JSON.stringify(props.lines)])
  useEffect(() => plot.current?.setData(props.data), [props.data])
  return <div class="plot" ref={box} role="img" aria-label={props.description} />
}
