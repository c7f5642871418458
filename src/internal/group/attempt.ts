/**
 * Wraps a task's work in its options. From the inside out: timeout, throttle, retry, middleware, span.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Pull from "effect/Pull"
import * as Schedule from "effect/Schedule"
import type * as Throttle from "../../Throttle.ts"
import * as Middleware from "../shared/middleware.ts"
import * as Options from "../shared/options.ts"
import { withoutInterrupts } from "./causes.ts"
import { timeoutError } from "./errors.ts"
import * as Names from "./names.ts"
import type { AnyOptions, TaskOptions } from "./options.ts"
import type { Task, Work } from "./task.ts"

/** `Effect.timeout` would drop whatever the work's finalizers raise as it is cut short. This keeps it. */
const withTimeout = (work: Work, task: Task, millis: number): Work =>
  Effect.uninterruptibleMask((restore) =>
    Effect.gen(function* () {
      const fiber = yield* Effect.forkDetach(work, { startImmediately: true })
      const waited = yield* Effect.exit(restore(Effect.timeoutOption(Fiber.await(fiber), millis)))
      if (Exit.isSuccess(waited) && waited.value._tag === "Some") return yield* waited.value.value
      yield* Fiber.interrupt(fiber)
      const exit = fiber.pollUnsafe()!
      const first = Exit.isFailure(waited)
        ? waited.cause
        : Cause.fail(timeoutError(task.path === undefined ? "The task" : `Task ${task.path}`, millis))
      return yield* Effect.failCause(Exit.isFailure(exit) ? Cause.combine(first, withoutInterrupts(exit.cause)) : first)
    })
  )

const withThrottle = (work: Work, task: Task, throttle: Throttle.Throttle<unknown>, own: TaskOptions): Work => {
  // It can be admitted after the group has begun to stop, and before the interruption has reached it.
  const admitted = Effect.suspend(() => {
    if (task.cancelled) return Effect.interrupt
    task.throttled = false
    return work
  })
  const call = throttle.run(admitted, { key: own.key, priority: own.priority, weight: own.weight, cost: own.cost })
  return Effect.suspend(() => {
    task.throttled = true
    return call
  })
}

/** `Effect.retry` can be interrupted between an attempt's failure and passing it on, which would lose that failure. */
const withRetry = (work: Work, task: Task, schedule: Schedule.Schedule<unknown, unknown, unknown>): Work =>
  Effect.uninterruptibleMask((restore) =>
    Effect.flatMap(Schedule.toStepWithMetadata(schedule), (step) => {
      const attempt = (metadata: Schedule.Metadata): Work => {
        task.attempts = metadata.attempt + 1
        return Effect.catchCause(restore(Effect.provideService(work, Schedule.CurrentMetadata, metadata)), (cause) => {
          const giveUp = Effect.failCause(cause)
          if (task.cancelled || Cause.hasDies(cause) || !Cause.hasFails(cause)) return giveUp
          return Pull.matchEffect(restore(step(Cause.squash(cause))), {
            onSuccess: attempt,
            onFailure: Effect.failCause,
            onDone: () => giveUp
          })
        })
      }
      return attempt(Schedule.CurrentMetadata.defaultValue())
    })
  )

/** A task's own `timeout`, `retry` and `throttle` replace the group's. It throws if a middleware does. */
export const wrap = (task: Task, effect: Work, group: AnyOptions, own: TaskOptions = {}): Work => {
  const timeout = Options.millis(own.timeout ?? group.timeout)
  const throttle = own.throttle ?? group.throttle
  const retry = own.retry ?? group.retry
  let work = effect
  if (timeout < Infinity) work = withTimeout(work, task, timeout)
  if (throttle !== undefined) work = withThrottle(work, task, throttle, own)
  if (retry !== undefined) work = withRetry(work, task, retry)
  work = Middleware.apply(Middleware.apply(work, own.middleware), group.middleware)
  return task.path === undefined ? work : Names.withSpan(work, task.path)
}
