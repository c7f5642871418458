/**
 * The public types of a throttle, which `Throttle.ts` exports.
 */
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"

export const TypeId = "~effect-ensemble/Throttle"

/** Admits calls within limits. `E` is what `run` can fail with before or apart from the call itself. */
export interface Throttle<out E = never> {
  readonly [TypeId]: typeof TypeId

  /**
   * Waits until every limit allows the call, then runs it. Its slots are given back however it ends.
   *
   * **Details**
   *
   * A call made inside another call of the same throttle borrows that one's slots, so plain nesting cannot deadlock.
   * It still pays the rates. One that needs more than its parent holds, by a greater `weight` or another `key`, waits for
   * the rest. If calls then wait for each other in a circle, one of them ends with a defect that names their keys.
   *
   * **Example**
   *
   * ```ts
   * import { Effect } from "effect"
   * import type * as Throttle from "effect-ensemble/Throttle"
   *
   * export const list = (api: Throttle.Throttle) => api.run(Effect.log("listing"), { key: "acme", priority: 1 })
   * ```
   */
  readonly run: <A, E2, R>(effect: Effect.Effect<A, E2, R>, options?: RunOptions) => Effect.Effect<A, E | E2, R>

  /**
   * Starts no call for this long, as a server's `Retry-After` asks: of one key or, without one, of any. It holds the
   * calls that are already queued too. Of two pauses the later end wins.
   *
   * **Example**
   *
   * ```ts
   * import type * as Throttle from "effect-ensemble/Throttle"
   *
   * export const backOff = (api: Throttle.Throttle) => api.pause("30 seconds", "acme")
   * ```
   */
  readonly pause: (duration: Duration.Input, key?: Key) => Effect.Effect<void>

  /**
   * Replaces the shared limits that are given. A higher limit admits at once, and a lower one interrupts nothing.
   * What was spent of the old rates counts against the new. `rate: []` lifts them.
   *
   * **Gotchas**
   *
   * A queued call that the new limits could never admit ends with a defect, as it would on arrival.
   *
   * **Example**
   *
   * ```ts
   * import type * as Throttle from "effect-ensemble/Throttle"
   *
   * export const atNight = (api: Throttle.Throttle) => api.resize({ concurrency: 32, rate: [] })
   * ```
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
  /** Makes it a quota of its own, such as `"input"` for input tokens. A call spends its `costs[unit]`, not its `cost`. */
  readonly unit?: string | undefined
}

/** Amounts by the `unit` of a rate, such as `{ input: 1200, output: 500 }`. */
export type Costs = Readonly<Record<string, number | undefined>>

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

/** The options of `Throttle.make`. */
export interface Options extends Limits {
  /** Names it in metrics and on the live page. Without a name it has no metrics. */
  readonly name?: string | undefined
  /** Limits that each key has to itself, beside the shared ones. They do not apply to calls without a key. */
  readonly perKey?: Limits | undefined
  /**
   * Gives a key's limits, in place of `perKey`, or `undefined` for none. It is asked when a key is first seen, and again
   * after the key was forgotten. A number comes as its text.
   */
  readonly limitsOf?: ((key: string) => Limits | undefined) | undefined
  /** A call that would make more than this many wait fails with `"QueueFull"`. The default is `"unbounded"`. */
  readonly maxQueue?: number | "unbounded" | undefined
  /** The same for the calls of each key, so that one key cannot fill the queue. Calls without a key are exempt. */
  readonly maxQueuePerKey?: number | "unbounded" | undefined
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
  /** What the call spends of each rate without a `unit`. The default is 1. `Throttle.reportCost` corrects it. */
  readonly cost?: number | undefined
  /** What it spends of the rates with a `unit`, under which it is required. A unit that it leaves out costs 0. */
  readonly costs?: Costs | undefined
}

/** Slots that `Throttle.acquire` holds. */
export interface Hold<out E = never> {
  /** Replaces the estimated `cost` or `costs` with the actual ones, as `Throttle.reportCost` does inside a call. */
  readonly reportCost: (actual: number | Costs) => Effect.Effect<void>
  /** Fails if the slots are lost before the Scope closes, as a RedisThrottle's lease can be. Otherwise it never ends. */
  readonly lost: Effect.Effect<never, E>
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
