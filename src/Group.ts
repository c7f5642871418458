/**
 * A group runs finite tasks as one unit. It limits how many work at once, decides what a failure means for the rest,
 * and does not return before every task and finalizer has ended. No task fails unseen: its error reaches the caller,
 * in the type, or else the log.
 *
 * | To | Use |
 * | --- | --- |
 * | fork tasks as the work unfolds | {@link run} and {@link fork} |
 * | get a value for each item, or for each of a few Effects | {@link forEach}, {@link all} |
 * | get what succeeded and what failed | {@link settle} |
 * | handle outcomes as they come | {@link stream} |
 * | feed a group from several places, or keep one as long as a service | {@link make} |
 */
import type * as Cause from "effect/Cause"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Option from "effect/Option"
import type * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type * as Types from "effect/Types"
import * as Collection from "./internal/group/collection.ts"
import { GroupClosedError, GroupError } from "./internal/group/errors.ts"
import * as Handles from "./internal/group/handle.ts"
import type * as Infer from "./internal/group/inference.ts"
import * as Nursery from "./internal/group/nursery.ts"
import * as Streaming from "./internal/group/stream.ts"
import type * as Shared from "./internal/shared/middleware.ts"
import { CurrentPath } from "./internal/shared/path.ts"
import type * as Throttle from "./Throttle.ts"

export { GroupClosedError, GroupError }

declare const MemberId: "~effect-ensemble/Group/Member"

/**
 * The requirement that {@link fork} adds and {@link run} removes. It carries the forked task's error up to the group.
 * If the compiler says that a `Member` is missing, a fork is outside of any `Group.run`.
 */
export interface Member<out E> {
  readonly [MemberId]: Types.Covariant<E>
}

/** The errors of the tasks that an Effect with the requirements `R` forks. */
export type ErrorsOf<R> = R extends Member<infer E> ? E : never

/** A forked task. */
export interface Task<out A, out E = never> {
  /**
   * Waits for the task's value. If it was cancelled or skipped, this interrupts the joiner. A failure counts against
   * the group even if it is caught here.
   */
  readonly join: Effect.Effect<A, E>
  /** Waits for the task's outcome, whatever it is. */
  readonly await: Effect.Effect<Outcome<A, E>>
  /** Interrupts the task and waits for it, or skips it if it has not started. That does not fail its group. */
  readonly cancel: Effect.Effect<void>
}

/** What every outcome has. */
interface Ended {
  /** The item's position in the input, or the fork's among the group's forks. */
  readonly index: number
  /** With its suffix, if the name was taken: `fetch#2`. */
  readonly name: string | undefined
  /** More than one only with `retry`. Zero if it was skipped. */
  readonly attempts: number
}

/** How a task ended. */
export type Outcome<A, E = never> = Outcome.Succeeded<A> | Outcome.Failed<E> | Outcome.Interrupted | Outcome.Skipped

/** The cases of an {@link Outcome}. */
export declare namespace Outcome {
  /** It gave a value. */
  export interface Succeeded<out A> extends Ended {
    readonly _tag: "Succeeded"
    readonly value: A
  }
  /** Its last attempt failed, died or timed out. */
  export interface Failed<out E> extends Ended {
    readonly _tag: "Failed"
    readonly cause: Cause.Cause<E>
  }
  /** It started, and then was cancelled, was stopped with its group, or interrupted itself. */
  export interface Interrupted extends Ended {
    readonly _tag: "Interrupted"
  }
  /** It never started, or its throttle never admitted it. */
  export interface Skipped extends Ended {
    readonly _tag: "Skipped"
  }
}

/** A task that failed. */
export interface Failure<out E> {
  readonly index: number
  readonly name: string | undefined
  readonly cause: Cause.Cause<E>
}

/**
 * Why a group ended: it ran out of tasks, even if some failed (`"completed"`); failures stopped it (`"failed"`); it
 * reached `maxSuccesses` (`"satisfied"`) or its `"deadline"`; or it was `"cancelled"`.
 */
export type Reason = "completed" | "failed" | "satisfied" | "deadline" | "cancelled"

/** What became of a group's tasks. Each list is in input order. With `discard`, only `failures` has entries. */
export interface Report<out A, out E = never> {
  readonly outcomes: ReadonlyArray<Outcome<A, E>>
  readonly successes: ReadonlyArray<A>
  readonly failures: ReadonlyArray<Failure<E>>
  readonly reason: Reason
}

/** How many tasks are in each state. */
export interface Progress {
  /** The sum of the others: an array's length, or else the tasks that are known so far. */
  readonly total: number
  readonly queued: number
  /** Started and not ended. That includes a task that waits for a join, a retry or its throttle. */
  readonly running: number
  readonly succeeded: number
  readonly failed: number
  readonly interrupted: number
  readonly skipped: number
}

/** How many tasks may work at once. */
export type Concurrency = number | "cpus" | "unbounded"

/** Wraps a task, with all of its attempts, and keeps its type. */
export type Middleware = Shared.Middleware

/** The items of a collection. They are pulled only as slots become free. */
export type Items<A, E = never, R = never> = Iterable<A> | AsyncIterable<A> | Stream.Stream<A, E, R>

/** How a task is attempted. `E` is what an attempt can fail with. A task's own options replace its group's. */
interface AttemptOptions<in E = never> {
  /** For each attempt, from when its throttle admits it. Adds `TimeoutError`. */
  readonly timeout?: Duration.Input | undefined
  /** Retries failures, but not defects. Between attempts the task keeps its slot. */
  readonly retry?: Schedule.Schedule<unknown, E, unknown, unknown> | undefined
  /** Every attempt goes through it. Adds its error. */
  readonly throttle?: Throttle.Throttle<unknown> | undefined
}

/** A task's own options. `key`, `priority`, `weight` and `cost` go to its throttle. */
export interface TaskOptions<in E = never> extends AttemptOptions<E>, Throttle.RunOptions {
  /** Gives the task a path, with which its logs are annotated, and a span. */
  readonly name?: string | undefined
  /** A later one wraps an earlier one. */
  readonly middleware?: Middleware | ReadonlyArray<Middleware> | undefined
}

/** The options of every form. */
export interface Options {
  /** `"unbounded"` where it is not required. */
  readonly concurrency?: Concurrency | undefined
  /**
   * `"fail-fast"` stops at the first failure, and is the default of `run`, `forEach` and `all`. `"collect"` runs on,
   * and is the default of `settle`, `stream` and `make`.
   */
  readonly mode?: "fail-fast" | "collect" | undefined
  /** In collect mode, stops at this many failed tasks. */
  readonly maxErrors?: number | "unbounded" | undefined
  /** In collect mode, stops at the first defect. */
  readonly stopOnDefect?: boolean | undefined
  /** For the whole group. `settle` and `stream` keep what has finished; the others fail with `TimeoutError`. */
  readonly deadline?: Duration.Input | undefined
  /** Goes before its tasks' names in their paths. */
  readonly name?: string | undefined
  /** Wraps each task, outside of the task's own middleware. */
  readonly middleware?: Middleware | ReadonlyArray<Middleware> | undefined
  /**
   * Called when the counts have changed. If it returns an Effect, that is run, one at a time, and the changes that come
   * meanwhile are merged. It may not require services. If it throws or fails, the group stops with that defect.
   */
  readonly onProgress?: ((progress: Progress) => Effect.Effect<unknown, unknown> | Infer.NoEffect) | undefined
}

interface DiscardOption {
  /** Keeps no values or outcomes, and at most 1,000 failures. */
  readonly discard?: boolean | undefined
}

/** The options of {@link run}. */
export interface RunOptions extends Options, DiscardOption {
  /** `fork` waits while this many tasks wait for a slot. With 0 it waits for a slot itself. The default is 1024. */
  readonly maxQueue?: number | "unbounded" | undefined
}

/** The options that every collection has. */
interface CollectionOptions<in A = never, in E = never> extends Options, AttemptOptions<E> {
  /** The options of the task for one item. */
  readonly task?: ((item: A, index: number) => TaskOptions<E> | undefined) | undefined
}

/** The options of {@link all}. */
export interface AllOptions<in A = never, in E = never> extends CollectionOptions<A, E>, DiscardOption {}

/** The options of {@link forEach}. */
export interface ForEachOptions<in A = never, in E = never> extends AllOptions<A, E> {
  readonly concurrency: Concurrency
}

/** The options of the forms that can end with part of their results. */
interface PartialOptions<in A = never, in E = never> extends CollectionOptions<A, E> {
  readonly concurrency: Concurrency
  /** Stops at this many successes: 1 for a race, more for a quorum. */
  readonly maxSuccesses?: number | "unbounded" | undefined
  /** Waits past the `deadline` until there are this many successes, or until there no longer can be. */
  readonly minSuccesses?: number | undefined
}

/** The options of {@link settle}. */
export interface SettleOptions<in A = never, in E = never> extends PartialOptions<A, E>, DiscardOption {}

/** The options of {@link stream}. */
export interface StreamOptions<in A = never, in E = never> extends PartialOptions<A, E> {
  /** Emits in input order, not in the order of ending. */
  readonly ordered?: boolean | undefined
}

/** The options of {@link make}. `E` is what the handle's tasks can fail with. */
export interface MakeOptions<in out E = unknown> extends RunOptions {
  /** For each attempt, from when its throttle admits it. Adds `TimeoutError` to the handle's `E`. */
  readonly timeout?: Duration.Input | undefined
  /** Retries failures, but not defects. Between attempts the task keeps its slot. */
  readonly retry?: Schedule.Schedule<unknown, E, E> | undefined
  /** Every attempt goes through it. The handle's `E` must include its error. */
  readonly throttle?: Throttle.Throttle<E> | undefined
  /** `outcomes` emits in the order of the forks, not in the order of ending. */
  readonly ordered?: boolean | undefined
}

/** A group that takes tasks while its Scope is open. They give an `A` or fail with `E`; `join` fails with `J`. */
export interface Handle<in out A, in out E = never, out J = GroupError<E>> {
  /** Adds a task, and waits while the queue is full. The task runs in the context of this call. */
  readonly fork: <B extends A, R, const O extends TaskOptions<E> = {}>(
    effect: Effect.Effect<B, E, R>,
    options?: O & Infer.Only<O, TaskOptions> & Infer.Covered<O, E>
  ) => Effect.Effect<Task<B, E>, GroupClosedError, R | Infer.TaskServices<O>>
  /** As `fork`, but gives `None` where that would wait. */
  readonly tryFork: <B extends A, R, const O extends TaskOptions<E> = {}>(
    effect: Effect.Effect<B, E, R>,
    options?: O & Infer.Only<O, TaskOptions> & Infer.Covered<O, E>
  ) => Effect.Effect<Option.Option<Task<B, E>>, GroupClosedError, R | Infer.TaskServices<O>>
  /** Refuses further forks, those of its own tasks and those that wait too. `outcomes` ends after the last task. */
  readonly seal: Effect.Effect<void>
  /** Takes each outcome as it comes. It has one reader at a time, and while that one lags no task starts. */
  readonly outcomes: Stream.Stream<Outcome<A, E>>
  /**
   * Waits until no task runs or is queued, and takes the outcomes that nobody has taken. If some are failures, it fails
   * as `mode` says. A handle that has not stopped can be given further tasks afterwards.
   */
  readonly join: Effect.Effect<Report<A, E>, J>
  /** Stops the group for good: skips the queued tasks, interrupts the others, and waits for them. */
  readonly cancel: Effect.Effect<void>
  /** The counts since the handle was made. */
  readonly progress: Effect.Effect<Progress>
  /** A higher limit starts queued tasks at once. A lower one lets the running tasks finish. */
  readonly resize: (concurrency: Concurrency) => Effect.Effect<void>
}

/** The engine works on unknown values. The signatures below say what they are. */
const typed = <F>(implementation: (...args: Array<never>) => unknown): F => implementation as F

/**
 * Runs `body` with a group to {@link fork} into, and returns its value once every task has ended.
 *
 * **Details**
 *
 * The body holds no slot. If it fails with an error of its own, the group stops, in either mode.
 *
 * **Gotchas**
 *
 * Provide Layers and Scopes outside of `run`. One that is provided inside closes when the body ends, and tasks may
 * still be using it then.
 *
 * **Example**
 *
 * ```ts
 * import { Effect } from "effect"
 * import * as Group from "effect-ensemble/Group"
 *
 * const page = Group.run(
 *   Effect.gen(function* () {
 *     const user = yield* Group.fork(Effect.succeed("Ada"), { name: "user" })
 *     yield* Group.fork(Effect.log("visit recorded"))
 *     return `Hello, ${yield* user.join}`
 *   }),
 *   { concurrency: 8 }
 * )
 *
 * console.log(await Effect.runPromise(page))
 * ```
 */
export const run: <A, E, R, const O extends RunOptions = {}>(
  body: Effect.Effect<A, E, R>,
  options?: O & Infer.Only<O, RunOptions>
) => Effect.Effect<A, E | Infer.ByMode<O, ErrorsOf<R>>, Exclude<R, Member<any>>> = typed(Nursery.run)

/**
 * Adds a task to the nearest {@link run}, whose type then has the task's error.
 *
 * **Details**
 *
 * The task runs with the services, log annotations and parent span of this call, and can always be interrupted. While
 * the queue is full this waits, unless a task of the same group calls it. In a group that is stopping the task is
 * skipped; in one that has ended, the call is a defect.
 */
export const fork: <A, E, R, const O extends TaskOptions<NoInfer<E> | Infer.AttemptError<O>> = {}>(
  effect: Effect.Effect<A, E, R>,
  options?: O & Infer.Only<O, TaskOptions>
) => Effect.Effect<Task<A, E | Infer.TaskError<O>>, never, R | Infer.TaskServices<O> | Member<E | Infer.TaskError<O>>> =
  typed(Nursery.fork)

/**
 * Runs a task for each item, and gives their values in input order.
 *
 * **Gotchas**
 *
 * A task that interrupts itself leaves no value. Unless another one has failed, the result is then an interruption.
 *
 * **Example**
 *
 * ```ts
 * import { Effect, Schedule } from "effect"
 * import * as Group from "effect-ensemble/Group"
 *
 * const lengths = Group.forEach(["one", "three"], (word) => Effect.succeed(word.length), {
 *   concurrency: 4,
 *   timeout: "5 seconds",
 *   retry: Schedule.recurs(2)
 * })
 *
 * console.log(await Effect.runPromise(lengths)) // [3, 5]
 * ```
 */
export const forEach: <
  S extends Items<unknown, unknown, unknown>,
  B,
  E,
  R,
  const O extends ForEachOptions<Infer.ItemOf<S>, NoInfer<E> | Infer.AttemptError<O>>
>(
  items: S,
  f: (item: Infer.ItemOf<S>, index: number) => Effect.Effect<B, E, R>,
  options: O & Infer.Only<O, ForEachOptions>
) => Effect.Effect<
  Infer.UnlessDiscarded<O, Array<B>>,
  Infer.ByMode<O, E | Infer.TaskError<O>> | Infer.SourceError<S>,
  R | Infer.TaskServices<O> | Infer.SourceServices<S>
> = typed(Collection.forEach)

/**
 * Runs a tuple or a record of Effects, and gives their values in the same shape. A record's keys name its tasks.
 *
 * **Example**
 *
 * ```ts
 * import { Effect } from "effect"
 * import * as Group from "effect-ensemble/Group"
 *
 * const both = Group.all({ user: Effect.succeed("Ada"), unread: Effect.succeed(3) })
 *
 * console.log(await Effect.runPromise(both)) // { user: "Ada", unread: 3 }
 * ```
 */
export const all: <
  const T extends Iterable<Infer.AnyEffect> | Readonly<Record<string, Infer.AnyEffect>>,
  const O extends AllOptions<Infer.EffectIn<T>, Effect.Error<Infer.EffectIn<T>> | Infer.AttemptError<O>> = {}
>(
  effects: T,
  options?: O & Infer.Only<O, AllOptions>
) => Effect.Effect<
  Infer.UnlessDiscarded<O, Infer.Successes<T>>,
  Infer.ByMode<O, Effect.Error<Infer.EffectIn<T>> | Infer.TaskError<O>>,
  Effect.Services<Infer.EffectIn<T>> | Infer.TaskServices<O>
> = typed(Collection.all)

/**
 * Runs a task for each item, and reports what became of each. The tasks' failures and defects are data: it fails only
 * if its source does.
 *
 * **Example**
 *
 * ```ts
 * import { Effect } from "effect"
 * import * as Group from "effect-ensemble/Group"
 *
 * const ask = (millis: number) => Effect.as(Effect.sleep(millis), `answer after ${millis} ms`)
 * const answers = Group.settle([10, 20, 60_000], ask, { concurrency: "unbounded", deadline: "200 millis" })
 *
 * const { reason, successes } = await Effect.runPromise(answers)
 * console.log(reason, successes) // "deadline", and two answers
 * ```
 */
export const settle: <
  S extends Items<unknown, unknown, unknown>,
  B,
  E,
  R,
  const O extends SettleOptions<Infer.ItemOf<S>, NoInfer<E> | Infer.AttemptError<O>>
>(
  items: S,
  f: (item: Infer.ItemOf<S>, index: number) => Effect.Effect<B, E, R>,
  options: O & Infer.Only<O, SettleOptions>
) => Effect.Effect<
  Report<B, E | Infer.TaskError<O>>,
  Infer.SourceError<S>,
  R | Infer.TaskServices<O> | Infer.SourceServices<S>
> = typed(Collection.settle)

/**
 * Runs a task for each item, and emits their outcomes as they end. It fails only if its source does.
 *
 * **Details**
 *
 * No task starts while `max(16, concurrency)` outcomes are unread, or 1,024 if the concurrency is unbounded. So a slow
 * reader holds the source back, as does a slow task at the head of an `ordered` stream. A reader that leaves stops the
 * group, and the failures that it has not read are logged.
 *
 * **Example**
 *
 * ```ts
 * import { Console, Effect, Stream } from "effect"
 * import * as Group from "effect-ensemble/Group"
 *
 * const squares = Group.stream(Stream.iterate(1, (n) => n + 1), (n) => Effect.succeed(n * n), { concurrency: 4 })
 *
 * await squares.pipe(Stream.take(3), Stream.runForEach(Console.log), Effect.runPromise)
 * ```
 */
export const stream: <
  S extends Items<unknown, unknown, unknown>,
  B,
  E,
  R,
  const O extends StreamOptions<Infer.ItemOf<S>, NoInfer<E> | Infer.AttemptError<O>>
>(
  items: S,
  f: (item: Infer.ItemOf<S>, index: number) => Effect.Effect<B, E, R>,
  options: O & Infer.Only<O, StreamOptions>
) => Stream.Stream<
  Outcome<B, E | Infer.TaskError<O>>,
  Infer.SourceError<S>,
  R | Infer.TaskServices<O> | Infer.SourceServices<S>
> = typed(Streaming.stream)

type Collecting = { readonly mode?: "collect" | undefined }
type FailingFast = { readonly mode: "fail-fast" }
type NoDeadline = { readonly deadline?: undefined }
type Timed<E> = E | Cause.TimeoutError
type UntimedOptions<E> = MakeOptions<NoInfer<E>> & { readonly timeout?: undefined }
type TimedOptions<E> = MakeOptions<Timed<NoInfer<E>>>
type Made<A, E, J> = Effect.Effect<Handle<A, E, J>, never, Scope.Scope>

/**
 * Makes a group to fork into from anywhere. Closing the Scope interrupts its tasks and waits for them.
 *
 * **Details**
 *
 * It keeps each outcome until `outcomes` or `join` takes it. With `discard` it keeps none, and can live as long as a
 * service. A failure that nobody is there to take is logged.
 *
 * **Example**
 *
 * ```ts
 * import { Effect, Stream } from "effect"
 * import * as Group from "effect-ensemble/Group"
 *
 * const program = Effect.gen(function* () {
 *   const group = yield* Group.make<number, never>({ concurrency: 2 })
 *   for (const n of [1, 2, 3]) yield* group.fork(Effect.succeed(n * n))
 *   yield* group.seal
 *   return yield* Stream.runCollect(group.outcomes)
 * })
 *
 * console.log(await Effect.runPromise(Effect.scoped(program)))
 * ```
 */
export const make: {
  // TypeScript infers no type argument once some are written, so the options are told apart by overloads.
  <A = unknown, E = unknown>(options?: UntimedOptions<E> & Collecting & NoDeadline): Made<A, E, GroupError<E>>
  <A = unknown, E = unknown>(options: UntimedOptions<E> & FailingFast & NoDeadline): Made<A, E, E>
  <A = unknown, E = unknown>(options: UntimedOptions<E> & Collecting): Made<A, E, Timed<GroupError<E>>>
  <A = unknown, E = unknown>(options: UntimedOptions<E> & FailingFast): Made<A, E, Timed<E>>
  <A = unknown, E = unknown>(
    options: TimedOptions<E> & Collecting & NoDeadline
  ): Made<A, Timed<E>, GroupError<Timed<E>>>
  <A = unknown, E = unknown>(options: TimedOptions<E> & Collecting): Made<A, Timed<E>, Timed<GroupError<Timed<E>>>>
  <A = unknown, E = unknown>(options: TimedOptions<E> & FailingFast): Made<A, Timed<E>, Timed<E>>
  <A = unknown, E = unknown>(options: TimedOptions<E>): Made<A, Timed<E>, Timed<E | GroupError<Timed<E>>>>
} = typed(Handles.make)

/** The dot-joined path of the innermost named task, group or member. It is empty outside of all. */
export const path: Effect.Effect<string> = Effect.service(CurrentPath)
