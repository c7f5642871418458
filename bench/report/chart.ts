/** Draws our time as a share of the peer's, with the target, for each comparison. */
import type { Verdict } from "../harness/section.ts"
import { isMet, times } from "./figures.ts"

const width = 780
const bars = { left: 330, width: 380, top: 62, pitch: 44 }

// It has a background of its own, since a page's theme need not be the one that the image is told of.
const style = `
  svg { --paper: #fff; --ink: #1f2328; --faint: #59636e; --met: #0969da; --missed: #bc4c00 }
  @media (prefers-color-scheme: dark) {
    svg { --paper: #0d1117; --ink: #f0f6fc; --faint: #9198a1; --met: #4493f8; --missed: #f0883e }
  }
  text { font: 14px system-ui, sans-serif; fill: var(--ink) }
  .title { font-size: 16px; font-weight: 600 }
  .note { font-size: 12px; fill: var(--faint) }
  .paper { fill: var(--paper) }
  .met { fill: var(--met) }
  .missed { fill: var(--missed) }
  .peer { stroke: var(--faint); stroke-dasharray: 3 3 }
  .target { fill: var(--ink) }
`

const plain = (markdown: string) => markdown.replaceAll("`", "").replaceAll("&", "&amp;").replaceAll("<", "&lt;")

export const chart = (verdicts: ReadonlyArray<Verdict>): string => {
  const rows = verdicts.flatMap(({ peer, ...verdict }) => (peer === undefined ? [] : [{ ...verdict, peer }]))
  const longest = Math.max(1, ...rows.flatMap(({ atMost, ratio }) => [atMost, ratio]))
  const x = (ratio: number) => bars.left + Math.round((ratio / longest) * bars.width)
  const bottom = bars.top + rows.length * bars.pitch
  const height = bottom + 34
  const title = "Our time as a share of the peer's, in the worst run. Shorter is faster."
  const marker = (left: number, top: number) => `<path class="target" d="M${left} ${top}l5 8h-10z"/>`
  const drawn = rows.flatMap((row, index) => {
    const y = bars.top + index * bars.pitch
    return [
      `<text x="20" y="${y + 12}">${plain(row.label)}</text>`,
      `<text x="20" y="${y + 28}" class="note">beside ${plain(row.peer)}</text>`,
      `<rect x="${bars.left}" y="${y + 3}" width="${x(row.ratio) - bars.left}" height="20" rx="2" class="${isMet(row) ? "met" : "missed"}"/>`,
      marker(x(row.atMost), y + 24),
      `<text x="${width - 20}" y="${y + 18}" text-anchor="end">${times(row.ratio)}</text>`
    ]
  })
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" role="img">`,
    `<title>${title}</title>`,
    `<style>${style}</style>`,
    `<rect width="${width}" height="${height}" rx="6" class="paper"/>`,
    `<text x="20" y="32" class="title">${title}</text>`,
    ...drawn,
    `<path d="M${x(1)} ${bars.top - 8}V${bottom}" class="peer"/>`,
    `<text x="${x(1)}" y="${bottom + 16}" text-anchor="middle" class="note">the peer</text>`,
    marker(bars.left + 5, bottom + 8),
    `<text x="${bars.left + 16}" y="${bottom + 16}" class="note">the target</text>`,
    "</svg>\n"
  ].join("\n")
}
