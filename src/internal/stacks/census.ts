/**
 * Sorts an application's fibers by whom they belong to, and finds which of them wait for which.
 */
import * as Context from "effect/Context"
import * as Fiber from "effect/Fiber"
import * as References from "effect/References"
import type { AnyFiber } from "../shared/fiber.ts"
import type { Owner } from "./model.ts"
import type { Tracker } from "./tracker.ts"

const innermostFrame = (context: Context.Context<never>): References.StackFrame | undefined =>
  Context.get(context, References.CurrentStackFrame)

export class Census {
  readonly fibersOf: Map<Owner, Array<AnyFiber>> = new Map()
  readonly size: number
  /** A fork inherits the traced frames of its parent, so a frame is counted for the oldest that has it. */
  private readonly holders = new Map<References.StackFrame, AnyFiber | Owner>()

  constructor(tracker: Tracker, ownerOf: (fiber: AnyFiber) => Owner | undefined) {
    const fibers = tracker.fibers()
    this.size = fibers.length
    for (const fiber of fibers) {
      const owner = ownerOf(fiber)
      if (owner === undefined) continue
      if (!this.fibersOf.has(owner)) {
        this.fibersOf.set(owner, [])
        this.claim(owner.context, owner)
      }
      this.fibersOf.get(owner)!.push(fiber)
      this.claim(fiber.context, fiber)
    }
  }

  /** The calls of `Effect.fn` and the spans that `fiber` has entered itself, the innermost first. */
  tracedBy(fiber: AnyFiber, limit: number): Array<References.StackFrame> {
    const frames: Array<References.StackFrame> = []
    for (let frame = innermostFrame(fiber.context); frame !== undefined; frame = frame.parent) {
      if ((this.holders.get(frame) ?? fiber) !== fiber || frames.length === limit) break
      frames.push(frame)
    }
    return frames
  }

  private claim(context: Context.Context<never>, holder: AnyFiber | Owner): void {
    for (let frame = innermostFrame(context); frame !== undefined; frame = frame.parent) {
      if (this.holders.has(frame)) return
      this.holders.set(frame, holder)
    }
  }
}

/**
 * For each of `fibers` that one of them waits for, that one. `Effect.timeout`, a race, a concurrent `forEach` and a
 * join all wait in this way.
 */
export const waitersAmong = (fibers: ReadonlyArray<AnyFiber>, tracker: Tracker): Map<AnyFiber, AnyFiber> => {
  const waiters = new Map<AnyFiber, AnyFiber>()
  for (const waiter of fibers) {
    const blockedOn = tracker.blockedOn(waiter)
    const awaited: Iterable<unknown> = blockedOn instanceof Set || Array.isArray(blockedOn) ? blockedOn : [blockedOn]
    // Only a younger fiber counts, which keeps the chains free of circles.
    for (const fiber of awaited) {
      if (Fiber.isFiber(fiber) && fiber.id > waiter.id && !waiters.has(fiber)) waiters.set(fiber, waiter)
    }
  }
  return waiters
}
