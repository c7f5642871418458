/** Turns runs into medians, and medians into Markdown. */
import type { Sample } from "../harness/rounds.ts"
import type { Verdict } from "../harness/section.ts"

const quantile = (values: ReadonlyArray<number>, share: number) => {
  const sorted = values.toSorted((a, b) => a - b)
  const place = (sorted.length - 1) * share
  const below = sorted[Math.floor(place)]
  return below + (sorted[Math.ceil(place)] - below) * (place % 1)
}

/** Divides the runs of one round by each other. What slows the machine down for a while then cancels out. */
export const medianRatio = (ours: ReadonlyArray<Sample>, theirs: ReadonlyArray<Sample>, name: string): number =>
  quantile(
    ours.map((sample, round) => sample[name] / theirs[round][name]),
    0.5
  )

export const total = (samples: ReadonlyArray<Sample>, name: string): number =>
  samples.reduce((sum, sample) => sum + sample[name], 0)

export const count = (value: number): string => value.toLocaleString("en-US")

const rounded = (value: number): string =>
  value.toLocaleString("en-US", { minimumSignificantDigits: 3, maximumSignificantDigits: 3 })

export const times = (ratio: number): string => `${ratio.toFixed(ratio < 0.01 ? 4 : 2)}x`

/** The median and, if there were several runs, half the distance between the quartiles. */
export const figure = (samples: ReadonlyArray<Sample>, name: string): string => {
  const values = samples.map((sample) => sample[name])
  const middle = quantile(values, 0.5)
  const spread = (quantile(values, 0.75) - quantile(values, 0.25)) / 2 / middle
  return samples.length === 1 ? rounded(middle) : `${rounded(middle)} ±${Math.round(spread * 100)}%`
}

export const isMet = ({ atMost, ratio }: Verdict): boolean => ratio <= atMost

export const outcome = (verdict: Verdict): string => (isMet(verdict) ? "met" : "**missed**")

/** The columns are padded, so that it reads in a terminal too. */
export const table = (header: ReadonlyArray<string>, rows: ReadonlyArray<ReadonlyArray<string>>): string => {
  const widths = header.map((title, column) => Math.max(3, title.length, ...rows.map((row) => row[column].length)))
  return [header, widths.map((width) => "-".repeat(width)), ...rows]
    .map((row) => `| ${row.map((cell, column) => cell.padEnd(widths[column])).join(" | ")} |`)
    .join("\n")
}
