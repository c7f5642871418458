/**
 * How many tasks a group has admitted, and how they have ended.
 */
import type { Progress } from "../types.ts"
import type { Ending } from "./task.ts"

export class Counts {
  succeeded = 0
  failed = 0
  interrupted = 0
  private skipped = 0
  private admitted = 0

  /** Gives the index of the next task. */
  admit(): number {
    return this.admitted++
  }

  add(ending: Ending): void {
    if (ending === "Succeeded") this.succeeded++
    else if (ending === "Failed") this.failed++
    else if (ending === "Interrupted") this.interrupted++
    else this.skipped++
  }

  /** In a group that is stopping, the tasks that have not started count as skipped already. */
  progress(running: number, unstarted: number, isStopping: boolean): Progress {
    const { failed, interrupted, succeeded } = this
    const queued = isStopping ? 0 : unstarted
    const skipped = this.skipped + unstarted - queued
    const total = queued + running + succeeded + failed + interrupted + skipped
    return { total, queued, running, succeeded, failed, interrupted, skipped }
  }
}
