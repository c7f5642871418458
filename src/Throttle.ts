/**
 * Decides when work may start. A throttle holds a call back until its concurrency, its rates, its key's limits and any
 * pause all allow it, and checks them together at the moment of starting, so a call that waits has spent nothing.
 * Higher priorities go first. Within one, keys take turns, and each key is first come, first served.
 */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import * as Check from "./internal/shared/options.ts"
import { CurrentCall } from "./internal/throttle/call.ts"
import { ThrottleError } from "./internal/throttle/error.ts"
import { toThrottle } from "./internal/throttle/handle.ts"
import { LocalAdmission } from "./internal/throttle/local.ts"
import * as Settings from "./internal/throttle/settings.ts"
import { type Options, type Throttle, TypeId } from "./internal/throttle/types.ts"

export type {
  Adaptive,
  Costs,
  Key,
  Limits,
  Options,
  Rate,
  RunOptions,
  Stats,
  Throttle
} from "./internal/throttle/types.ts"
export { ThrottleError }

/** Whether a value is a throttle. */
export const isThrottle = (value: unknown): value is Throttle<unknown> => Predicate.hasProperty(value, TypeId)

/**
 * Makes a throttle for this process.
 *
 * **Details**
 *
 * `maxQueue` and `maxWait` add `ThrottleError` to the type. Without them `run` adds no error.
 *
 * Closing the Scope interrupts the calls that wait and lets those that run go on. A later `run` is a defect.
 *
 * **Example**
 *
 * ```ts
 * import { Effect } from "effect"
 * import * as Throttle from "effect-ensemble/Throttle"
 *
 * const program = Effect.gen(function* () {
 *   const github = yield* Throttle.make({
 *     concurrency: 10,
 *     rate: [
 *       { limit: 30, per: "1 second" },
 *       { limit: 5000, per: "1 hour" }
 *     ],
 *     perKey: { concurrency: 2 }
 *   })
 *   yield* github.run(Effect.log("listing issues"), { key: "octocat" })
 * })
 *
 * await Effect.runPromise(Effect.scoped(program))
 * ```
 */
export const make: {
  (
    options?: Options & { readonly maxQueue?: "unbounded" | undefined; readonly maxWait?: undefined }
  ): Effect.Effect<Throttle, never, Scope.Scope>
  (options: Options | undefined): Effect.Effect<Throttle<ThrottleError>, never, Scope.Scope>
} = (options?: Options) =>
  Effect.acquireRelease(
    Effect.map(Effect.context<never>(), (context) => {
      Check.check("Throttle.make", options, Settings.rules)
      return new LocalAdmission(Settings.read("Throttle.make", options), context)
    }),
    (admission) => Effect.sync(() => admission.close())
  ).pipe(Effect.map(toThrottle))

/**
 * Inside a call, replaces its estimated `cost` with the actual one.
 *
 * **Details**
 *
 * What was estimated too high is free again at once. An excess is spent now, and delays later calls. The last report
 * counts. It goes to the innermost call, and outside of any it does nothing.
 *
 * **Example**
 *
 * ```ts
 * import { Effect } from "effect"
 * import * as Throttle from "effect-ensemble/Throttle"
 *
 * const complete = Effect.succeed({ text: "Hello", tokens: 200 })
 *
 * const program = Effect.gen(function* () {
 *   const model = yield* Throttle.make({ rate: { limit: 90_000, per: "1 minute" } })
 *   const call = Effect.tap(complete, (reply) => Throttle.reportCost(reply.tokens))
 *   return yield* model.run(call, { cost: 1000 })
 * })
 *
 * await Effect.runPromise(Effect.scoped(program))
 * ```
 */
export const reportCost = (actual: number): Effect.Effect<void> =>
  Effect.withFiber((fiber) => {
    Settings.checkReport(actual)
    const call = fiber.getRef(CurrentCall)
    call?.owner.report(call, actual)
    return Effect.void
  })
