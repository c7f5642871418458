/** Sums up each target over several whole runs. */
import type { Verdict } from "../harness/section.ts"
import { isMet, table, times } from "./figures.ts"

/** One target, with its verdict in each run. */
export type Series = ReadonlyArray<Verdict>

export const byTarget = (verdicts: ReadonlyArray<Verdict>): Array<Series> =>
  [...new Set(verdicts.map(({ label }) => label))].map((name) => verdicts.filter(({ label }) => label === name))

export const worst = (series: Series): Verdict => series.reduce((a, b) => (b.ratio > a.ratio ? b : a))

const range = (series: Series): string => {
  const ratios = series.map(({ ratio }) => ratio)
  return [...new Set([times(Math.min(...ratios)), times(Math.max(...ratios))])].join(" to ")
}

const outcome = (series: Series): string => {
  const missed = series.filter((verdict) => !isMet(verdict)).length
  return missed === 0 ? "met" : `**missed in ${missed} of ${series.length}**`
}

export const summary = (verdicts: ReadonlyArray<Verdict>): string =>
  table(
    ["Work", "Runs", "Ratio", "At most", "Outcome"],
    byTarget(verdicts).map((series) => {
      const { atMost, label, peer } = worst(series)
      return [
        peer === undefined ? label : `${label}, beside ${peer}`,
        String(series.length),
        range(series),
        times(atMost),
        outcome(series)
      ]
    })
  )
