/**
 * Decides when work may start. A throttle holds a call back until its concurrency, its rates, its key's limits and any
 * pause all allow it, and checks them together at the moment of starting, so a call that waits has spent nothing.
 * Higher priorities go first. Within one, keys take turns, and each key is first come, first served.
 */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import * as Check from "./internal/shared/options.ts"
import { CurrentCall } from "./internal/throttle/call.ts"
import { ThrottleError } from "./internal/throttle/error.ts"
import { toThrottle, TypeId } from "./internal/throttle/handle.ts"
import { LocalAdmission } from "./internal/throttle/local.ts"
import * as Settings from "./internal/throttle/settings.ts"

export { ThrottleError }

/** Admits calls within limits. `E` is what `run` can fail with before or apart from the call itself. */
export interface Throttle<out E = never> {
  readonly [TypeId]: typeof TypeId

  /**
   * Waits until every limit allows the call, then runs it. Its slots are given back when it ends, by any road.
   *
   * **Details**
   *
   * A call made inside another call of the same throttle borrows that one's slots, so plain nesting cannot deadlock.
   * It still pays the rates.
   *
   * **Gotchas**
   *
   * A nested call that needs more than its parent holds, by a greater `weight` or another `key`, waits for the rest
   * while the parent keeps what it has. Two such calls can wait for each other.
   *
   * The loan goes to nested calls in the order in which they came, even to one that still waits for its key.
   */
  readonly run: <A, E2, R>(effect: Effect.Effect<A, E2, R>, options?: RunOptions) => Effect.Effect<A, E | E2, R>

  /**
   * Starts no call for this long, as a server's `Retry-After` asks: of one key or, without one, of any. It holds the
   * calls that are already queued too. Of two pauses the later end wins.
   */
  readonly pause: (duration: Duration.Input, key?: Key) => Effect.Effect<void>

  /**
   * Replaces the shared limits that are given. A higher limit admits at once, and a lower one interrupts nothing.
   * What was spent of the old rates counts against the new. `rate: []` lifts them.
   *
   * **Gotchas**
   *
   * A queued call that the new limits could never admit ends with a defect, as it would on arrival.
   */
  readonly resize: (limits: Limits) => Effect.Effect<void>

  /** The counts at this moment. */
  readonly stats: Effect.Effect<Stats>
}

/** Whom a call is for: a tenant, a host, an account. A number is the same key as its text. */
export type Key = string | number

/** At most `limit` in any span of `per`. */
export interface Rate {
  readonly limit: number
  readonly per: Duration.Input
  /** Whether a call spends its `cost`, which is the default, or always 1. */
  readonly counts?: "cost" | "calls" | undefined
}

/** The limits of a whole throttle, or of each of its keys. */
export interface Limits {
  /** The slots that running calls may hold. The default is `"unbounded"`. */
  readonly concurrency?: number | "unbounded" | undefined
  /** One rate or several, which all hold. */
  readonly rate?: Rate | ReadonlyArray<Rate> | undefined
}

/**
 * Moves `concurrency` by additive increase and multiplicative decrease (AIMD): up by one for each full round of calls
 * that succeed, and down by a tenth on overload. It starts at `concurrency`, or else at `min`.
 */
export interface Adaptive {
  /** The default is 1. */
  readonly min?: number | undefined
  readonly max: number
  /** Picks the errors that mean overload. By default all do. Defects and interruptions never do. */
  readonly isOverload?: ((error: unknown) => boolean) | undefined
  /** A call that runs for longer than this means overload, however it ends. */
  readonly slowerThan?: Duration.Input | undefined
}

/** The options of {@link make}. */
export interface Options extends Limits {
  /** Limits that each key has to itself, beside the shared ones. They do not apply to calls without a key. */
  readonly perKey?: Limits | undefined
  /** A call that would make more than this many wait fails with `"QueueFull"`. The default is `"unbounded"`. */
  readonly maxQueue?: number | "unbounded" | undefined
  /** A call that has waited this long fails with `"WaitTimeout"`. By default it waits for ever. */
  readonly maxWait?: Duration.Input | undefined
  readonly adaptive?: Adaptive | undefined
}

/** The options of one call. */
export interface RunOptions {
  /** Calls without a key take their turns as if they shared one. */
  readonly key?: Key | undefined
  /** Higher goes first. The default is 0. */
  readonly priority?: number | undefined
  /** The slots that the call holds, which may be a fraction. The default is 1. */
  readonly weight?: number | undefined
  /** What the call spends of each rate. The default is 1. See {@link reportCost}. */
  readonly cost?: number | undefined
}

/** What a throttle is doing. */
export interface Stats {
  /** Calls that have started and not ended. */
  readonly running: number
  /** Calls that wait. */
  readonly queued: number
  /** The slots that the running calls hold. */
  readonly slots: number
  /** The limit on `slots` now, or `Infinity`. */
  readonly concurrency: number
  /** Keys that are remembered, because of a call, a pause or a rate that has not refilled. */
  readonly keys: number
}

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
