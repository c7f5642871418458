/**
 * The control law of `adaptive`: additive increase, multiplicative decrease, as in TCP's congestion avoidance.
 */
import * as Cause from "effect/Cause"
import type * as Exit from "effect/Exit"
import type { Call } from "../call.ts"
import type { Gate } from "./gate.ts"
import type { Adaptive } from "../settings.ts"

const backoff = 0.9

export class Aimd {
  /** How often the limit has been lowered. Calls that started before the last time say nothing about the new limit. */
  round = 0
  /** The weight of the calls that have succeeded since the limit last moved. */
  private credit = 0
  private readonly settings: Adaptive
  private readonly gate: Gate

  constructor(settings: Adaptive, gate: Gate) {
    this.settings = settings
    this.gate = gate
  }

  /** For a call that is ending, and still holds its slots. */
  observe(call: Call, exit: Exit.Exit<unknown, unknown>, now: number): void {
    if (call.round !== this.round) return
    const { gate, settings } = this
    const overloaded =
      now - call.since > settings.slowerThan ||
      (exit._tag === "Failure" &&
        exit.cause.reasons.some((reason) => Cause.isFailReason(reason) && settings.isOverload(reason.error)))
    if (overloaded) {
      this.round++
      this.moveTo(Math.floor(gate.concurrency * backoff))
    } else if (exit._tag === "Success" && gate.slots.value * 2 >= gate.concurrency) {
      // A limit that is mostly unused has not been tried, and does not grow.
      this.credit += call.weight
      if (this.credit >= gate.concurrency) this.moveTo(gate.concurrency + 1)
    }
  }

  private moveTo(limit: number): void {
    this.credit = 0
    this.gate.setConcurrency(Math.max(this.settings.min, Math.min(this.settings.max, limit)))
  }
}
