/**
 * Tells when the open batch has waited long enough for more messages.
 */
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type { AnyFiber } from "../../shared/fiber.ts"
import type { Job } from "./jobs.ts"

export class BatchTimer {
  private watched: { readonly batch: Job; readonly timer: AnyFiber } | undefined
  private due: Job | undefined
  private readonly start: () => AnyFiber
  private readonly onDue: () => void

  constructor(within: number, context: Context.Context<unknown>, onDue: () => void) {
    this.start = () => Effect.runForkWith(context)(Effect.sleep(within))
    this.onDue = onDue
  }

  /** Whether `batch` should wait for nothing but a slot. */
  isDue(batch: Job): boolean {
    return this.due === batch
  }

  /** Ends the wait of `batch` early. */
  expire(batch: Job | undefined): void {
    this.due = batch
  }

  /** Keeps the timer on the batch that is open, if there is one. */
  watch(batch: Job | undefined): void {
    if (this.watched?.batch === batch) return
    if (this.due !== batch) this.due = undefined
    this.watched?.timer.interruptUnsafe()
    this.watched = batch && { batch, timer: this.start() }
    this.watched?.timer.addObserver((exit) => {
      if (exit._tag === "Failure") return
      this.expire(batch)
      this.onDue()
    })
  }
}
