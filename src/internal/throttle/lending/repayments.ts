/**
 * Gives a joiner its slots back when it stops waiting before its borrower has ended.
 */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Circles from "../../waits/circles.ts"
import { Node, type Shortage } from "../../waits/graph.ts"
import { beforeOverrun, second, Standstill } from "../../waits/timers.ts"
import type { Call } from "../call.ts"
import type { Gate } from "../limits/gate.ts"
import { fits } from "../limits/exactSum.ts"
import type { Waivers } from "./waivers.ts"

/** Whether `slots` more are within the limit. A call that is heavier than an adaptive limit passes alone. */
export const hasRoom = (gate: Gate, call: Call, slots: number, held: number = gate.slots.value): boolean =>
  slots === 0 || fits(held + slots, Math.max(gate.concurrency, call.weight))

/** The borrower has the lender's slots, or was waived in its place. */
interface Loan {
  readonly lender: Call
  readonly borrower: Call
  readonly gaveUp: boolean
}

/** A lender's wait for its slots, in the graph of waits. */
class Repayment extends Node {
  private readonly loan: Loan
  private readonly letThrough: () => void

  constructor(loan: Loan, letThrough: () => void) {
    super()
    this.loan = loan
    this.letThrough = letThrough
    this.list()
  }

  certainty(): "briefly" {
    return "briefly"
  }

  override shortage(): Shortage {
    const { node } = this.loan.borrower
    return { holders: [node], lasts: (isStuck) => isStuck(node), letThrough: this.letThrough }
  }

  protected enclosing(): Node {
    return this.loan.lender.node
  }
}

const wasForkedIn = (call: Call, forker: Call): boolean => {
  let outer = call.outer
  while (outer !== undefined && outer !== forker) outer = outer.outer
  return outer === forker
}

/**
 * A joiner that stops waiting while its slots are lent needs them back, but the borrower may end only when the joiner
 * cancels it. So one such joiner at a time goes on over the limit, and the others wait for that to be over. It does so at
 * once if the borrower is its own fork. Any other borrower has a second in which to end by itself, or a minute if the
 * join was not interrupted.
 */
export class Repayments {
  /** The loans whose lenders wait. */
  private readonly due = new Map<Loan, Deferred.Deferred<void>>()
  private overruns: Array<Loan> = []
  private readonly standstill = new Standstill(() => this.retry(true))
  private readonly shared: Gate
  private readonly changed: (call: Call) => void
  private readonly waivers: Waivers
  private isRetrying = false

  constructor(shared: Gate, waivers: Waivers, changed: (call: Call) => void) {
    this.waivers = waivers
    this.shared = shared
    this.changed = changed
  }

  /** It gives an Effect if the lender must wait. */
  demand(borrower: Call, lender: Call, gaveUp: boolean): Effect.Effect<void> | undefined {
    const loan = { lender, borrower, gaveUp }
    if (this.repay(loan, false)) return undefined
    const repaid = Deferred.makeUnsafe<void>()
    this.due.set(loan, repaid)
    this.watch()
    return Effect.withFiber((fiber) => {
      const wait = new Repayment(loan, () => this.changePlaces(loan))
      Circles.check(wait, fiber.context)
      return Effect.map(Deferred.await(repaid), () => {
        Circles.forget(wait)
        wait.close()
      })
    })
  }

  /** A call has ended. */
  released(): void {
    if (this.overruns.length > 0) this.forgetPastOverruns()
    if (this.due.size === 0) return
    if (this.overruns.length > 0) this.standstill.moved()
    this.retry(false)
  }

  private retry(force: boolean): void {
    if (this.isRetrying) return
    this.isRetrying = true
    // A lender that goes on may end calls at once, so each pass begins anew.
    for (let next = this.nextRepaid(force); next !== undefined; next = this.nextRepaid(false)) {
      Deferred.doneUnsafe(next, Exit.void)
    }
    this.isRetrying = false
    this.watch()
  }

  private nextRepaid(force: boolean): Deferred.Deferred<void> | undefined {
    for (const [loan, repaid] of this.due) {
      if (this.repay(loan, force) && this.due.delete(loan)) return repaid
    }
    return undefined
  }

  private repay(loan: Loan, force: boolean): boolean {
    const { borrower, lender } = loan
    const { key, keySlots, slots, weight } = borrower
    if (borrower.state !== "running") return true
    const { shared } = this
    const fitsIn = (gate: Gate) => fits(gate.slots.value, Math.max(gate.concurrency, weight))
    const fitsBeside =
      borrower.lender === lender
        ? hasRoom(shared, borrower, weight - slots) && hasRoom(key, borrower, weight - keySlots)
        : fitsIn(shared) && (key !== lender.key || fitsIn(key))
    if (!fitsBeside) {
      const isUrgent = this.overruns.length === 0 && loan.gaveUp && wasForkedIn(borrower, lender)
      if (!force && !isUrgent) return false
      this.overruns.push(loan)
    }
    this.separate(loan)
    return true
  }

  private separate({ borrower, lender }: Loan): void {
    if (borrower.lender === lender) borrower.standAlone(this.shared)
    this.waivers.lift(borrower, lender)
    this.changed(borrower)
  }

  /** The borrower waits for the lender, and so does no work while the lender goes on in its place. */
  private changePlaces(loan: Loan): void {
    const repaid = this.due.get(loan)
    this.due.delete(loan)
    this.separate(loan)
    this.waivers.standIn(loan.lender, loan.borrower)
    this.watch()
    if (repaid !== undefined) Deferred.doneUnsafe(repaid, Exit.void)
  }

  private forgetPastOverruns(): void {
    const isOver = (gate: Gate) => !fits(gate.slots.value, gate.concurrency)
    this.overruns = this.overruns.filter(
      ({ borrower, lender }) =>
        lender.state === "running" && borrower.state === "running" && (isOver(this.shared) || isOver(borrower.key))
    )
  }

  private watch(): void {
    const [loan] = this.due.keys()
    const { length } = this.overruns
    if (loan === undefined) this.standstill.stop()
    else
      this.standstill.watch(
        loan.lender.context,
        length === 0 && loan.gaveUp ? second : beforeOverrun(Math.max(0, length - 1))
      )
  }
}
