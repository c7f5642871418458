/**
 * The types of actors and their options. `Actor.ts` exports all of them.
 */
import type * as Cause from "effect/Cause"
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type { Pipeable } from "effect/Pipeable"
import type * as Schedule from "effect/Schedule"
import type * as Types from "effect/Types"
import type { UnexpectedEndError } from "../lifecycle/errors.ts"
import type { Middleware } from "../shared/middleware.ts"

/** Long-running work that can end with `E` and needs `R`. It is a description: nothing runs until it is a member. */
export interface Actor<out E = never, out R = never> extends Pipeable {
  readonly "~effect-ensemble/Actor": { readonly _E: Types.Covariant<E>; readonly _R: Types.Covariant<R> }
  readonly name: string
}

/** The errors of an actor. */
export type Error<T> = T extends Actor<infer E, unknown> ? E : never

/** The requirements of an actor. */
export type Services<T> = T extends Actor<unknown, infer R> ? R : never

/** What follows an actor's end: its group or application ends too, it runs again, or it stays down. */
export type Policy = "shutdown" | "restart" | "ignore"

type Failure<E> = E | Cause.TimeoutError | UnexpectedEndError

/** The options of every actor, for a body that returns `A` or fails with `E`. Its hooks and Schedule need `R`. */
export interface Options<A = unknown, E = unknown, R = never> {
  /** `"fail"` makes a return an `UnexpectedEndError`. Default: `"shutdown"`, but `"ignore"` under `spawn`. */
  readonly onSuccess?: Policy | "fail" | ((value: A) => Policy | "fail") | undefined
  /** For failures and defects. Default: `"shutdown"`. */
  readonly onFailure?: Policy | ((cause: Cause.Cause<Failure<E>>) => Policy) | undefined
  /**
   * The waits between runs. Its input is the last run's Exit; when it ends, that Exit is treated as `"shutdown"`.
   * Default: from 100 ms, doubling with jitter up to 30 seconds, until the 10th failure in a row.
   */
  readonly restart?: Schedule.Schedule<unknown, Exit.Exit<A, Failure<E>>, never, R> | undefined
  /** A run this long starts `restart` afresh. Default: 1 minute. */
  readonly resetAfter?: Duration.Input | undefined
  /** Whether what depends on it waits for the body to run `ready`. Default: `false`. */
  readonly awaitReady?: boolean | undefined
  /** `false` only registers it, for a later `Lifecycle.start`. Default: `true`. */
  readonly autoStart?: boolean | undefined
  /** Picks the errors that stopping it, or its actors, causes. They are kept as warnings, and are no failure. */
  readonly expectedOnStop?: ((error: E) => boolean) | undefined
  /** Runs for `Lifecycle.pause`. Without it, only consumers and groups can pause. */
  readonly pause?: Effect.Effect<unknown, unknown, R> | undefined
  /** Runs for `Lifecycle.resume`. */
  readonly resume?: Effect.Effect<unknown, unknown, R> | undefined
  /** The limit on each run, which then fails with `TimeoutError`. Default: none. */
  readonly timeout?: Duration.Input | undefined
  /** How long it may take to stop before it is interrupted. Default: the application's `grace`. */
  readonly grace?: Duration.Input | undefined
  /** Wraps each run. A later one wraps an earlier one. */
  readonly middleware?: Middleware | ReadonlyArray<Middleware> | undefined
}

/** The options of `make`. */
export interface MakeOptions<A = unknown, E = unknown, R = never> extends Options<A, E, R> {
  /** Makes the body return, in place of interrupting it. It runs only while the body does, and both are awaited. */
  readonly stop?: Effect.Effect<unknown, unknown, R> | undefined
}

/** The options of `group`. */
export interface GroupOptions<E = unknown, R = never> extends Options<unknown, E, R> {
  /** Who restarts with an actor: nobody, all, or those listed after it. Default: `"one-for-one"`. */
  readonly strategy?: "one-for-one" | "one-for-all" | "rest-for-one" | undefined
  /** With more than `count` restarts among its actors in any span of `within`, the group ends. Default: no limit. */
  readonly maxRestarts?: { readonly count: number; readonly within: Duration.Input } | undefined
  /** Default: `"reverse"`. */
  readonly stopOrder?: "reverse" | "listed" | "together" | undefined
}

/** The options of `consumer`, beside `take` and `handle`. */
export interface ConsumerOptions<E = unknown, R = never> extends Options<void, E, R> {
  /** How many messages are handled at once. Default: 1. */
  readonly concurrency?: number | "unbounded" | undefined
  /** `false` lets a take that is under way finish at a stop or pause, and handles its message. Default: `true`. */
  readonly interruptTake?: boolean | undefined
  /** Whether a failed `handle` is only logged and published, or fails the actor. Default: `"ignore"`. */
  readonly onHandleFailure?: "ignore" | "fail" | undefined
}

/** An actor that was started at run time. */
export interface Spawned {
  /** For `Lifecycle.stop` and the other commands. */
  readonly path: string
  /** Returns when it has come to its end by itself, or its Scope has closed. Its path is free then. */
  readonly await: Effect.Effect<void>
}
