/**
 * What a call spends of a rate: its plain `cost`, or its cost in the rate's unit.
 */
import type { Rate } from "./settings.ts"

export interface Spending {
  readonly cost: number
  readonly costs?: ReadonlyMap<string, number> | undefined
}

/** Without a unit it is the plain `cost`. */
export const costOf = (spending: Spending, unit: string | undefined): number =>
  unit === undefined ? spending.cost : (spending.costs?.get(unit) ?? 0)

/** What the start of a call adds to a rate. */
export const amountOf = (spending: Spending, rate: Rate): number =>
  rate.counts === "calls" ? 1 : costOf(spending, rate.unit)
