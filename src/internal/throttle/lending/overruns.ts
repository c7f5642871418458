/**
 * The two cases in which a throttle goes over its limit, because it cannot see what a call waits for.
 */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { beforeOverrun, runNow, second, Standstill } from "../../waits/timers.ts"
import type { Call } from "../call.ts"
import type { Gate } from "../limits/gate.ts"
import { fits } from "../limits/exactSum.ts"

/** Whether `slots` more are within the limit. A call that is heavier than an adaptive limit passes alone. */
export const hasRoom = (gate: Gate, call: Call, slots: number, held: number = gate.slots.value): boolean =>
  slots === 0 || fits(held + slots, Math.max(gate.concurrency, call.weight))

/** The borrower has the lender's slots, or was waived in its place. */
interface Loan {
  readonly lender: Call
  readonly borrower: Call
}

const wasForkedIn = (call: Call, forker: Call): boolean => {
  let outer = call.outer
  while (outer !== undefined && outer !== forker) outer = outer.outer
  return outer === forker
}

/**
 * A joiner that stops waiting while its slots are lent needs them back, but the borrower may end only when the joiner
 * cancels it. So one such joiner at a time goes on over the limit, and the others wait for that to be over. It does so at
 * once if the borrower is its own fork. Any other borrower has a second in which to end by itself.
 */
export class Repayments {
  /** The loans whose lenders wait. */
  private readonly due = new Map<Loan, Deferred.Deferred<void>>()
  private overruns: Array<Loan> = []
  private readonly standstill = new Standstill(() => this.retry(true))
  private readonly shared: Gate
  private readonly changed: (call: Call) => void
  private isRetrying = false

  constructor(shared: Gate, changed: (call: Call) => void) {
    this.shared = shared
    this.changed = changed
  }

  /** It gives an Effect if the lender must wait. */
  demand(borrower: Call, lender: Call): Effect.Effect<void> | undefined {
    const loan = { lender, borrower }
    if (this.repay(loan, false)) return undefined
    const repaid = Deferred.makeUnsafe<void>()
    this.due.set(loan, repaid)
    this.watch()
    return Deferred.await(repaid)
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
    const isLent = borrower.lender === lender
    const fitsBeside = isLent
      ? hasRoom(shared, borrower, weight - slots) && hasRoom(key, borrower, weight - keySlots)
      : fitsIn(shared) && (key !== lender.key || fitsIn(key))
    if (!fitsBeside) {
      if (!force && (this.overruns.length > 0 || !wasForkedIn(borrower, lender))) return false
      this.overruns.push(loan)
    }
    if (isLent) borrower.standAlone(shared)
    this.changed(borrower)
    return true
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
    else this.standstill.watch(loan.lender.context, length === 0 ? second : beforeOverrun(length - 1))
  }
}

interface Line {
  /** Each waiting call, with the call that forked its task. */
  readonly forkers: Map<Call, Call>
  readonly standstill: Standstill
  overruns: number
}

const warning =
  "A forked task starts in its forker's slot, over the throttle's limit, because no slot has been freed for a minute " +
  "or more and the forker may be waiting for it. Wait for a fork with its join or await, or fork after the call has ended."

/**
 * A call may wait for a task that it has forked by other means than a join, such as a Deferred. If a gate that the task
 * waits at frees no slot for a long time, the task borrows its forker's.
 */
export class StalledForks {
  private readonly lines = new Map<Gate, Line>()
  private readonly shared: Gate

  constructor(shared: Gate) {
    this.shared = shared
  }

  add(call: Call, forker: Call): void {
    for (const gate of [this.shared, call.key]) {
      if (gate.concurrency === Infinity) continue
      let line = this.lines.get(gate)
      if (line === undefined) {
        line = { forkers: new Map(), standstill: new Standstill(() => this.lend(gate)), overruns: 0 }
        this.lines.set(gate, line)
      }
      line.forkers.set(call, forker)
      line.standstill.watch(call.context, beforeOverrun(line.overruns))
    }
  }

  /** A call has stopped waiting, or has ended. */
  left(call: Call, freedSlots: boolean): void {
    if (this.lines.size === 0) return
    for (const gate of [this.shared, call.key]) {
      const line = this.lines.get(gate)
      if (line === undefined) continue
      line.forkers.delete(call)
      if (freedSlots) line.standstill.moved()
      if (freedSlots) line.overruns = 0
      if (line.forkers.size === 0) this.drop(gate, line)
    }
  }

  private lend(gate: Gate): void {
    const line = this.lines.get(gate)
    if (line === undefined) return
    for (const [call, forker] of line.forkers) {
      if (forker.state !== "running" || call.state !== "waiting") line.forkers.delete(call)
      else if (forker.canPromise && !hasRoom(gate, call, gate === this.shared ? call.slots : call.keySlots)) {
        if (gate !== this.shared && forker.key !== gate) continue
        line.overruns++
        call.applyTo(forker)
        runNow(call.context, Effect.logWarning(warning))
        break
      }
    }
    const [first] = line.forkers.keys()
    if (first === undefined) this.drop(gate, line)
    else line.standstill.watch(first.context, beforeOverrun(line.overruns))
  }

  private drop(gate: Gate, line: Line): void {
    line.standstill.stop()
    this.lines.delete(gate)
  }
}
