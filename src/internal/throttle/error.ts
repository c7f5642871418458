/**
 * The error of a call that a throttle turned away.
 */
import * as Data from "effect/Data"

/** A call never started, and spent nothing: the queue or its key's part of it was full, or it had waited for `maxWait`. */
export class ThrottleError extends Data.TaggedError("ThrottleError")<{
  readonly reason: "QueueFull" | "WaitTimeout"
}> {
  override get message(): string {
    return this.reason === "QueueFull"
      ? "QueueFull: the throttle already has maxQueue calls waiting, or maxQueuePerKey for this key"
      : "WaitTimeout: the throttle could not start the call within maxWait"
  }
}
