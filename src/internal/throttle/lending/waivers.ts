/**
 * The calls that start in the place of holders which all wait for them, where no single loan would do: the call needs
 * the slots of several, or they wait for it through a group's limit. Until it ends, those holders lend to nobody else,
 * and a join of theirs returns only as it would after a loan. So no more calls work than the limit allows.
 */
import type * as Effect from "effect/Effect"
import { type Borrower, Join } from "../../waits/graph.ts"
import type { Call } from "../call.ts"

type Repay = (call: Call, holder: Call, gaveUp: boolean) => Effect.Effect<void> | undefined

export class Waivers {
  /** For each call, the holders in whose place it stands, each with what lifts that. */
  private readonly all = new Map<Call, Map<Call, () => void>>()
  private readonly repay: Repay

  constructor(repay: Repay) {
    this.repay = repay
  }

  get calls(): Array<Call> {
    return Array.from(this.all.keys())
  }

  standInsOf(holder: Call): Array<Call> {
    return this.calls.filter((call) => this.all.get(call)?.has(holder))
  }

  standIn(call: Call, holder: Call): void {
    this.lift(call, holder)
    const debt: Borrower = { repay: (gaveUp) => this.repay(call, holder, gaveUp) }
    const joins = holder.node.inner.items().filter((wait) => wait instanceof Join)
    const lift = () => {
      for (const join of joins) join.removeBorrower(debt)
      holder.countStandIn(-1)
    }
    this.all.set(call, (this.all.get(call) ?? new Map<Call, () => void>()).set(holder, lift))
    for (const join of joins) join.addBorrower(debt)
    holder.countStandIn(1)
  }

  lift(call: Call, holder: Call): void {
    const holders = this.all.get(call)
    const lift = holders?.get(holder)
    if (holders?.delete(holder) === true && holders.size === 0) this.all.delete(call)
    lift?.()
  }

  /** A borrower has ended, and its lender goes on in the places that it had taken. */
  passOn(call: Call, heir: Call): void {
    if (this.all.size > 0) for (const holder of this.all.get(call)?.keys() ?? []) this.standIn(heir, holder)
  }

  /** Does nothing for a call that stands in for nobody. */
  end(call: Call): void {
    if (this.all.size > 0) for (const holder of this.all.get(call)?.keys() ?? []) this.lift(call, holder)
  }
}
