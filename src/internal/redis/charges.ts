/**
 * The entries that each call has in Redis's rates, so that a reported cost can correct them.
 */
import type { Call } from "../throttle/call.ts"
import type { Spending } from "../throttle/limits/costs.ts"
import { costMeasure } from "./format.ts"
import { type Amounts, type Change, usualAmounts } from "./protocol.ts"

interface Entry {
  readonly id: string
  readonly at: number
  readonly amounts: Amounts
}

/** What the start of a call spends. */
export const amountsOf = ({ cost, costs }: Spending): Amounts => {
  if (cost === 1 && costs === undefined) return usualAmounts
  const amounts: Record<string, number> = { calls: 1, cost }
  for (const [unit, amount] of costs ?? []) amounts[costMeasure(unit)] = amount
  return amounts
}

export class Charges {
  /** A call's estimate and each excess that it has reported, in that order. */
  private readonly entries = new WeakMap<Call, Array<Entry>>()

  /** It forgets the entries from before `since`, which count against no rate. */
  spend(call: Call, entry: Entry, since: number): Change {
    const entries = this.entries.get(call) ?? []
    while (entries.length > 0 && entries[0].at < since) entries.shift()
    entries.push(entry)
    this.entries.set(call, entries)
    return entry.amounts === usualAmounts ? ["spend", entry.id] : ["spend", entry.id, entry.amounts]
  }

  /** Takes `amount` off the call's entries, the latest first. */
  refund(call: Call, measure: string, amount: number): Array<Change> {
    const entries = this.entries.get(call) ?? []
    const changes: Array<Change> = []
    for (let index = entries.length - 1; amount > 0 && index >= 0; index--) {
      const entry = entries[index]
      const spent = entry.amounts[measure] ?? 0
      if (spent === 0) continue
      const left = Math.max(0, spent - amount)
      const amounts = { ...entry.amounts, [measure]: left }
      if (Object.values(amounts).some((each) => each > 0)) entries[index] = { ...entry, amounts }
      else entries.splice(index, 1)
      changes.push(["lower", entry.id, { [measure]: left }])
      amount -= spent
    }
    return changes
  }
}
