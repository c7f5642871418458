/**
 * Wraps a task's work in its options. From the inside out: timeout, throttle, retry, middleware, span.
 */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Pull from "effect/Pull"
import * as Schedule from "effect/Schedule"
import { type AnyCause, withoutInterrupts } from "../../shared/causes.ts"
import * as Middleware from "../../shared/middleware.ts"
import * as Options from "../../shared/options.ts"
import { type SeatedOptions, SeatId } from "../../throttle/queue/seat.ts"
import type { Throttle } from "../../throttle/types.ts"
import * as Names from "../names.ts"
import type { TaskOptions } from "../options.ts"
import type { Engine } from "./engine.ts"
import type { KeyWaits, TaskSeat } from "./keyWaits.ts"
import type { Task, Work } from "./task.ts"
import { withTimeout } from "./timeout.ts"

type Retry = Schedule.Schedule<unknown, unknown, unknown>
type Step = (error: unknown) => Pull.Pull<Schedule.Metadata, unknown, unknown>

const runOptionsOf = (own: TaskOptions | undefined, seat: TaskSeat | undefined): SeatedOptions | undefined =>
  own && { key: own.key, priority: own.priority, weight: own.weight, cost: own.cost, costs: own.costs, [SeatId]: seat }

const withThrottle = (work: Work, task: Task, throttle: Throttle<unknown>, seat: TaskSeat | undefined): Work => {
  // It can be admitted after the group has begun to stop, and before the interruption has reached it.
  const begin = Effect.suspend(() => {
    if (task.cancelled) return Effect.interrupt
    task.setThrottled(false)
    return work
  })
  const admitted = seat ? Effect.suspend(() => Effect.andThen(seat.admitted() ?? Effect.void, begin)) : begin
  const call = throttle.run(admitted, runOptionsOf(task.options, seat))
  const attempt = Effect.suspend(() => {
    task.setThrottled(true)
    return call
  })
  return seat
    ? Effect.ensuring(
        attempt,
        Effect.sync(() => seat.done())
      )
    : attempt
}

/** How many failed attempts a task remembers for the log. */
const remembered = 10

const firstAttempt = Schedule.CurrentMetadata.defaultValue()

/** The attempts after a first that has failed. If the task is stopped among them, no result will tell of its errors. */
const retryAfter = (
  first: AnyCause,
  task: Task,
  step: Step,
  restore: <A, E>(effect: Effect.Effect<A, E>) => Effect.Effect<A, E>,
  work: Work,
  label: string
): Work => {
  const failures: Array<AnyCause> = []
  const stopped = (cause: AnyCause): Work => {
    if (failures.length === 0 || !(task.cancelled || Cause.hasInterrupts(cause))) return Effect.failCause(cause)
    const errors = Cause.fromReasons(failures.flatMap((failure) => withoutInterrupts(failure).reasons))
    return Effect.andThen(Effect.logWarning(`${label} was stopped while retrying`, errors), Effect.failCause(cause))
  }
  const failed = (cause: AnyCause): Work => {
    if (!isRetried(task, cause)) return stopped(cause)
    if (failures.push(cause) > remembered) failures.shift()
    return Pull.matchEffect(restore(step(Cause.squash(cause))), {
      onSuccess: (metadata) => {
        task.retry(metadata.attempt + 1)
        return Effect.catchCause(restore(Effect.provideService(work, Schedule.CurrentMetadata, metadata)), failed)
      },
      onFailure: stopped,
      onDone: () => Effect.failCause(cause)
    })
  }
  return failed(first)
}

const isRetried = (task: Task, cause: AnyCause): boolean =>
  !task.cancelled && !Cause.hasDies(cause) && Cause.hasFails(cause)

/** `Effect.retry` can be interrupted between an attempt's failure and passing it on, which would lose that failure. */
const withRetry = (work: Work, task: Task, schedule: Retry, groupPath: string): Work => {
  const isInRetry = Context.get(task.context, Schedule.CurrentMetadata) !== firstAttempt
  const first = isInRetry ? Effect.provideService(work, Schedule.CurrentMetadata, firstAttempt) : work
  return Effect.uninterruptibleMask((restore) =>
    Effect.catchCause(restore(first), (cause) =>
      isRetried(task, cause)
        ? Effect.flatMap(Schedule.toStepWithMetadata(schedule), (step) =>
            retryAfter(cause, task, step, restore, work, task.label(groupPath))
          )
        : Effect.failCause(cause)
    )
  )
}

/** A task's own `timeout`, `retry` and `throttle` replace the group's. It throws if a middleware does. */
export const wrap = (engine: Engine, keys: KeyWaits | undefined, task: Task, effect: Work): Work => {
  const { options: group, timeout: groupTimeout } = engine.settings
  const own = task.options
  const timeout = own?.timeout === undefined ? groupTimeout : Options.millis(own.timeout)
  const throttle = own?.throttle ?? group.throttle
  const retry = own?.retry ?? group.retry
  let work = effect
  if (timeout < Infinity) work = withTimeout(work, task, timeout)
  if (throttle !== undefined) {
    const seat = group.overtake === true && own?.key !== undefined ? keys?.seatOf(task) : undefined
    work = withThrottle(work, task, throttle, seat)
  }
  if (retry !== undefined) work = withRetry(work, task, retry, engine.path)
  work = Middleware.apply(Middleware.apply(work, own?.middleware), group.middleware)
  return task.named === undefined ? work : Names.withSpan(work, task.named.path)
}
