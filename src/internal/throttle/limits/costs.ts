/**
 * What a call spends of a rate: its plain `cost`, or its cost in the rate's unit.
 */
import type { Rate } from "../settings.ts"
import type { Costs } from "../types.ts"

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

/** A copy that the user cannot change, and in which "constructor" is a unit like any other. */
export const readCosts = (given: Costs): Map<string, number> =>
  new Map(Object.entries(given).filter((entry): entry is [string, number] => entry[1] !== undefined))

/** Whether `self` costs more than `that`, plainly or in any unit. */
export const costsMore = (self: Spending, that: Spending): boolean =>
  self.cost > that.cost ||
  (self.costs !== undefined && Array.from(self.costs).some(([unit, amount]) => amount > costOf(that, unit)))
