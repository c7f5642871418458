/**
 * Two ways to use a Context that Effect does not offer: running in it without a yield, and making it cheap to add to.
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as Scheduler from "effect/Scheduler"

/** Runs an Effect of ours up to its first wait before it returns. A log line is thus written before its Logger can close. */
export const runNow = (context: Context.Context<never>, effect: Effect.Effect<void>): Fiber.Fiber<void> =>
  Effect.runForkWith(Context.add(context, Scheduler.PreventSchedulerYield, true))(effect)

/** Effect copies all services once a Context has had a few additions. In a flat one, that count starts from zero. */
export const flatten = <R>(context: Context.Context<R>): Context.Context<R> => Context.makeUnsafe(context.mapUnsafe)
