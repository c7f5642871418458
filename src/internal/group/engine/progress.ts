/**
 * Calls `onProgress` when the counts have changed, one call at a time.
 */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Scheduler from "effect/Scheduler"
import type * as Group from "../types.ts"
import type { SideFibers } from "./sideFibers.ts"
import type { Work } from "./task.ts"

const counts = ["total", "queued", "running", "succeeded", "failed", "interrupted", "skipped"] as const

export class Reporter {
  private readonly onProgress: (progress: Group.Progress) => unknown
  private readonly context: Context.Context<never>
  private readonly sideFibers: SideFibers
  private readonly fault: (cause: Cause.Cause<unknown>) => void
  private last: Group.Progress | undefined = undefined
  /** Stays set after a call has failed, so that there is no further one. */
  private busy = false
  /** A call is on the stack, so the group may not end. */
  calling = false

  constructor(
    onProgress: (progress: Group.Progress) => unknown,
    context: Context.Context<never>,
    sideFibers: SideFibers,
    fault: (cause: Cause.Cause<unknown>) => void
  ) {
    this.onProgress = onProgress
    // A group that is stopping cuts the Effect short where it waits, and a yield is no wait of its own choosing.
    this.context = Context.add(context, Scheduler.PreventSchedulerYield, true)
    this.sideFibers = sideFibers
    this.fault = fault
  }

  /** True if it made a call, after which the counts may have changed again. */
  report(progress: Group.Progress): boolean {
    const { last } = this
    if (this.busy || counts.every((count) => progress[count] === (last?.[count] ?? 0))) return false
    this.last = progress
    this.busy = this.calling = true
    try {
      const result = this.onProgress(progress)
      if (Effect.isEffect(result)) this.await(result as Work)
      else this.busy = false
    } catch (defect) {
      this.fault(Cause.die(defect))
    }
    this.calling = false
    return true
  }

  private await(work: Work): void {
    this.sideFibers.run("work", this.context, Effect.orDie(work), (exit) => {
      if (exit._tag === "Success" || Cause.hasInterruptsOnly(exit.cause)) this.busy = false
      else this.fault(exit.cause)
    })
  }
}
