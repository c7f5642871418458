/**
 * The timeout and the retry of a handler. Unlike Effect's own, they lose no error.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Pull from "effect/Pull"
import * as Schedule from "effect/Schedule"
import { errorsOf } from "../../shared/causes.ts"
import type { Work } from "../../shared/work.ts"

/** `Effect.timeout` would drop whatever the work's finalizers raise as it is cut short. This keeps it. */
export const withTimeout = (work: Work, millis: number, timeoutError: () => unknown): Work =>
  Effect.uninterruptibleMask((restore) =>
    Effect.gen(function* () {
      const fiber = yield* Effect.forkChild(work, { startImmediately: true })
      const waited = yield* Effect.exit(restore(Effect.timeoutOption(Fiber.await(fiber), millis)))
      if (Exit.isSuccess(waited) && waited.value._tag === "Some") return yield* waited.value.value
      yield* Fiber.interrupt(fiber)
      const first = Exit.isFailure(waited) ? waited.cause : Cause.fail(timeoutError())
      return yield* Effect.failCause(Cause.combine(first, errorsOf(fiber.pollUnsafe()!) ?? Cause.empty))
    })
  )

export interface RetryHooks {
  /** Asked after a typed failure, before the Schedule is. */
  mayRetry(cause: Cause.Cause<unknown>): boolean
  /** Called as an attempt begins. The first has the number 1. */
  onAttempt(attempt: number): void
}

/** `Effect.retry` can be interrupted between an attempt's failure and passing it on, which would lose that failure. */
export const withRetry = (
  work: Work,
  schedule: Schedule.Schedule<unknown, unknown, unknown, unknown>,
  hooks: RetryHooks
): Work =>
  Effect.uninterruptibleMask((restore) =>
    Effect.flatMap(Schedule.toStepWithMetadata(schedule), (step) => {
      const attempt = (metadata: Schedule.Metadata): Work => {
        hooks.onAttempt(metadata.attempt + 1)
        return Effect.catchCause(restore(Effect.provideService(work, Schedule.CurrentMetadata, metadata)), (cause) => {
          const giveUp = Effect.failCause(cause)
          if (Cause.hasDies(cause) || !Cause.hasFails(cause) || !hooks.mayRetry(cause)) return giveUp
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
