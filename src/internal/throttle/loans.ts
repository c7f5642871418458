/**
 * How a running call lends its slots to the calls nested in it.
 *
 * A call lends to one borrower, which may lend again, so loans form chains. A chain takes of each gate the greatest
 * weight among its calls there: each call is charged only for what it needs beyond those below it. Nested calls that
 * wait are applicants, and the first of them is promised the slots. The others may get slots of their own meanwhile.
 */
import type { Call } from "./call.ts"
import type { Gate } from "./gate.ts"
import { List } from "../shared/list.ts"

/** Hears of a waiting call whose `lender`, `slots` or `keySlots` may have changed. */
export type OnChange = (call: Call) => void

const price = (call: Call): void => {
  call.slots = call.keySlots = call.weight
  for (let below = call.lender; below !== undefined; below = below.lender) {
    const beyond = Math.max(0, call.weight - below.weight)
    call.slots = Math.min(call.slots, beyond)
    if (below.key === call.key) call.keySlots = Math.min(call.keySlots, beyond)
    if (call.slots === 0 && (call.keySlots === 0 || call.key.concurrency === Infinity)) return
  }
}

const offer = (host: Call, onChange: OnChange): void => {
  const first = host.applicants?.first?.value
  if (first === undefined) return
  first.lender = host.borrower === undefined ? host : undefined
  price(first)
  onChange(first)
}

/** Makes a call an applicant of the nearest running call around it, if there is one. */
export const apply = (call: Call): void => {
  let host = call.outer
  while (host !== undefined && (host.owner !== call.owner || host.state !== "running")) host = host.outer
  call.host = host
  call.application = host && (host.applicants ??= new List()).append(call)
  call.lender = host?.borrower === undefined && host?.applicants?.size === 1 ? host : undefined
  price(call)
}

/** For an applicant that starts, and so takes the loan if it was promised one, or that gives up. */
export const withdraw = (call: Call, onChange: OnChange): void => {
  const host = call.host!
  host.applicants!.remove(call.application!)
  call.host = call.application = undefined
  if (call.state !== "running") call.lender = undefined
  else if (call.lender !== undefined) host.borrower = call
  offer(host, onChange)
}

/** Takes a call that has ended out of its chain. What was nested in it and outlives it keeps the slots that it uses. */
export const settle = (call: Call, shared: Gate, onChange: OnChange): void => {
  const { applicants, borrower, lender } = call
  call.lender = call.borrower = call.applicants = undefined
  if (lender !== undefined) lender.borrower = borrower
  if (borrower !== undefined) borrower.lender = lender

  let top = lender
  for (let above = borrower; above !== undefined; above = above.borrower) {
    shared.slots.add(-above.slots)
    above.key.slots.add(-above.keySlots)
    price(above)
    shared.slots.add(above.slots)
    above.key.slots.add(above.keySlots)
    top = above
  }
  if (top !== undefined) offer(top, onChange)

  for (const orphan of applicants?.toArray() ?? []) {
    apply(orphan)
    onChange(orphan)
  }
}
