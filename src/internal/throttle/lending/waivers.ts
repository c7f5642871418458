/**
 * The calls that start in the place of holders which all wait for them, where no single loan would do: the call needs
 * the slots of several, or they wait for it through a group's limit. Until it ends, those holders lend to nobody else,
 * and a join of theirs returns only as it would after a loan. So no more calls work than the limit allows.
 */
import type * as Effect from "effect/Effect"
import { type Borrower, Join } from "../../waits/graph.ts"
import type { Call } from "../call.ts"

interface Waiver {
  readonly holders: ReadonlyArray<Call>
  readonly debts: ReadonlyArray<readonly [Join, Borrower]>
}

export class Waivers {
  private readonly all = new Map<Call, Waiver>()
  private readonly repay: (call: Call, holder: Call) => Effect.Effect<void> | undefined

  constructor(repay: (call: Call, holder: Call) => Effect.Effect<void> | undefined) {
    this.repay = repay
  }

  get calls(): Array<Call> {
    return Array.from(this.all.keys())
  }

  grant(call: Call, holders: ReadonlyArray<Call>): void {
    const debts = holders.flatMap((holder) => {
      const debt = { repay: () => this.repay(call, holder) }
      return holder.node.inner.items().flatMap((wait) => (wait instanceof Join ? [[wait, debt] as const] : []))
    })
    this.all.set(call, { holders, debts })
    for (const [join, debt] of debts) join.addBorrower(debt)
    call.waive(holders)
    for (const holder of holders) holder.countStandIn(1)
  }

  /** Does nothing for a call that has none. */
  end(call: Call): void {
    const waiver = this.all.size === 0 ? undefined : this.all.get(call)
    if (waiver === undefined) return
    this.all.delete(call)
    for (const [join, debt] of waiver.debts) join.removeBorrower(debt)
    for (const holder of waiver.holders) holder.countStandIn(-1)
  }
}
