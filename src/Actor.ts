/**
 * Keeps long-running work alive inside a Lifecycle.
 *
 * An actor is a named Effect, with a way to stop it and a policy for when it ends: shut down, restart on a Schedule, or
 * ignore. By default any end stops the application, so nothing dies unseen. A group of actors is an actor, which makes
 * supervision trees.
 *
 * @module
 */
import type * as Cause from "effect/Cause"
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import type { PersistedQueueError } from "effect/persistence/PersistedQueue"
import type * as Queue from "effect/Queue"
import type * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import * as Consumer from "./internal/actor/consumer.ts"
import * as Definition from "./internal/actor/definition.ts"
import type {
  Actor,
  ConsumerOptions,
  Error,
  GroupOptions,
  MakeOptions,
  Options,
  Services,
  Spawned
} from "./internal/actor/model.ts"
import * as Supervision from "./internal/actor/supervision/index.ts"
import type { CommandError, UnexpectedEndError } from "./internal/lifecycle/errors.ts"
import * as Check from "./internal/shared/options.ts"
import type { Exact } from "./internal/shared/options.ts"
import type * as Lifecycle from "./Lifecycle.ts"

export type * from "./internal/actor/model.ts"
export { UnexpectedEndError } from "./internal/lifecycle/errors.ts"

/** Whether a value is an actor. */
export const isActor: (value: unknown) => value is Actor<unknown, unknown> = Definition.isActor

type Given<O, K extends string> = K extends keyof O ? Exclude<O[K], undefined> : never
type When<T, Value, Then> = [Extract<T, Value>] extends [never] ? never : Then
/** `NoInfer`, in a form that a rest parameter accepts. */
type Passed<Details> = Details extends infer List extends ReadonlyArray<unknown> ? List : never
type Picked<P> = P extends (value: never) => infer Result ? Result : P

type ErrorsOfOptions<O> =
  | When<Given<O, "timeout">, unknown, Cause.TimeoutError>
  | When<Given<O, "awaitReady">, true, UnexpectedEndError>
  | When<Picked<Given<O, "onSuccess">>, "fail", UnexpectedEndError>

type ServicesOfOptions<O> = Effect.Services<Given<O, "pause" | "resume">> | Schedule.Env<Given<O, "restart">>

/** The actor that a body with `E` and `R` makes under the options `O`. */
export type Of<E, R, O> = Actor<
  E | ErrorsOfOptions<O>,
  Exclude<R | Effect.Services<Given<O, "stop">>, Scope.Scope> | ServicesOfOptions<O>
>

/**
 * An actor that is stopped by interruption or, with `stop`, by an Effect that makes its body return. Each run has a
 * Scope of its own.
 *
 * **Example**
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Actor } from "effect-ensemble"
 *
 * const ticker = Actor.make("ticker", Effect.forever(Effect.delay(Effect.log("tick"), "100 millis")))
 * const timer = Actor.make("timer", Effect.sleep("250 millis"))
 *
 * await Effect.runPromise(Actor.run([ticker, timer]))
 * ```
 */
export const make = <A, E, R, const O extends MakeOptions<NoInfer<A>, NoInfer<E>, unknown> = {}>(
  name: string,
  body: Effect.Effect<A, E, R>,
  options?: Exact<O, MakeOptions> & MakeOptions<NoInfer<A>, NoInfer<E>, unknown>
): Of<E, R, O> =>
  Definition.toActor(name, options, {
    body: () => body,
    returnsWhenAsked: options?.stop !== undefined,
    check: () => {
      const caller = Definition.checkBasics("Actor.make", name, options, { stop: Check.effect })
      Check.checkValue(caller, "the body", body, Check.effect)
    }
  })

/**
 * An actor that is told to stop: `stopping` completes with the reason, and the body is awaited. It is interrupted only
 * when its `grace` is up.
 */
export const graceful = <A, E, R, const O extends Options<NoInfer<A>, NoInfer<E>, unknown> = {}>(
  name: string,
  body: (stopping: Effect.Effect<Lifecycle.Reason>) => Effect.Effect<A, E, R>,
  options?: Exact<O, Options> & Options<NoInfer<A>, NoInfer<E>, unknown>
): Of<E, R, O> =>
  Definition.toActor(name, options, {
    body: (run) => body(run.awaitStop),
    returnsWhenAsked: true,
    check: () => Check.checkValue(Definition.checkBasics("Actor.graceful", name, options), "the body", body, Check.func)
  })

/** Stands for the failure of a consumer's handler, in the type of the handler that a wrapping source is given. */
export interface HandleFailure {
  readonly "~effect-ensemble/Actor/HandleFailure": true
}

/**
 * Where a consumer's messages come from. A function is given the handler and calls it with one message, and any
 * details, as `PersistedQueue.take` does: it sees the handler's failure, and so can acknowledge or give back.
 */
export type Source<M, E = never, R = never, Details extends ReadonlyArray<unknown> = []> =
  | Queue.Dequeue<M, E>
  | Effect.Effect<M, E, R>
  | Stream.Stream<M, E, R>
  | ((handle: (message: M, ...details: Details) => Effect.Effect<void, HandleFailure>) => Effect.Effect<unknown, E, R>)

/** A generic `take` is inferred to have any error and requirement, but it can be asked whether it stays within some. */
type Within<O, E, R, Then, Else> =
  Given<O, "take"> extends (handle: () => Effect.Effect<void>) => Effect.Effect<unknown, E, R> ? Then : Else

type SourceError<E, O> = unknown extends E
  ? Within<O, never, unknown, never, Within<O, PersistedQueueError, unknown, PersistedQueueError, E>>
  : Exclude<E, HandleFailure | Cause.Done<unknown>>

type SourceServices<R, O> = unknown extends R ? Within<O, unknown, never, never, R> : R

/**
 * An actor that takes messages and handles them. Asked to stop, it takes no more and finishes those that it has.
 *
 * **Details**
 *
 * It takes one message at a time, only with a free slot and not while paused. A failed `take` fails the actor, and the
 * end of a Queue or Stream makes it return. Each handler has a Scope of its own.
 *
 * **Gotchas**
 *
 * A stop or pause interrupts the take. So `take` must be atomic, as `Queue.take` is, or its source must deliver again;
 * for anything else, such as a long poll, set `interruptTake: false`.
 *
 * If the errors or requirements of a generic `take` come out as `unknown`, call it: `(handle) => source.take(handle)`.
 *
 * **Example**
 *
 * ```ts
 * import { Effect, Stream } from "effect"
 * import { Actor } from "effect-ensemble"
 *
 * const jobs = Actor.consumer("jobs", { take: Stream.range(1, 5), handle: (n) => Effect.log(n), concurrency: 2 })
 *
 * await Effect.runPromise(Actor.run([jobs]))
 * ```
 */
export const consumer = <
  M,
  E = never,
  R = never,
  EHandle = never,
  RHandle = never,
  Details extends ReadonlyArray<unknown> = [],
  const O extends object = {}
>(
  name: string,
  options: {
    readonly take: Source<M, E, R, Details>
    readonly handle: (message: M, ...details: Passed<Details>) => Effect.Effect<unknown, EHandle, RHandle>
  } & ConsumerOptions<NoInfer<Exclude<E, HandleFailure | Cause.Done<unknown>> | EHandle>, unknown> &
    Exact<O, ConsumerOptions & { take: never; handle: never }>
): Of<SourceError<E, O> | When<Given<O, "onHandleFailure">, "fail", EHandle>, SourceServices<R, O> | RHandle, O> =>
  Definition.toActor(name, options, {
    body: (run) => Consumer.body(run as Parameters<typeof Consumer.body>[0], options),
    returnsWhenAsked: true,
    pausesItself: true,
    check: () => Definition.checkBasics("Actor.consumer", name, options, Consumer.rules)
  })

/**
 * An actor that supervises others. It starts them in the listed order, each after the one before is ready, and ends
 * with the outcome of the first whose policy is `"shutdown"`, or when all have ended.
 */
export const group = <
  const Actors extends ReadonlyArray<Actor<unknown, unknown>>,
  const O extends GroupOptions<Error<Actors[number]>, unknown> = {}
>(
  name: string,
  actors: Actors,
  options?: Exact<O, GroupOptions> & GroupOptions<NoInfer<Error<Actors[number]>>, unknown>
): Of<Error<Actors[number]>, Services<Actors[number]>, O> => Supervision.group(name, actors, options)

/** Tells that the current actor is ready, for `awaitReady`. Anywhere else it does nothing. */
export const ready: Effect.Effect<void> = Supervision.ready

/** What actors need of the application that they are members of. */
export type Requirements<T> = Services<T> | Lifecycle.Lifecycle | Lifecycle.Member<Error<T>>

/** Makes actors members of an application. They start together, and stop together before their services close. */
export const layer = <const Actors extends ReadonlyArray<Actor<unknown, unknown>>>(
  ...actors: Actors
): Layer.Layer<never, never, Requirements<Actors[number]>> => Supervision.layer(actors)

/**
 * Starts an actor as a member, until the current Scope closes, and waits until it is ready. It fails if the path is
 * taken or the drain has begun. An actor that has ended leaves nothing behind. Those that are spawned into one
 * Scope, with nothing acquired between them, stop together.
 */
export const spawn = <E, R>(
  actor: Actor<E, R>
): Effect.Effect<Spawned, CommandError, Requirements<Actor<E, R>> | Scope.Scope> => Supervision.spawn(actor)

/** Runs actors as a whole application, until one of them ends it or none is left. */
export const run = <const Actors extends ReadonlyArray<Actor<unknown, unknown>>, T extends Duration.Input = never>(
  actors: Actors,
  options?: Lifecycle.Options<T>
): Effect.Effect<
  Lifecycle.Report,
  Lifecycle.ErrorsOf<Requirements<Actors[number]>> | When<T, unknown, Cause.TimeoutError> | Lifecycle.ShutdownError,
  Lifecycle.Outside<Services<Actors[number]>>
> => Supervision.run(actors, options) as Effect.Effect<Lifecycle.Report>
