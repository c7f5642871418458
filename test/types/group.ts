import { type Cause, Context, Effect, Layer, type Option, Schedule, type Scope, Stream } from "effect"
import * as Group from "effect-ensemble/Group"
import type * as Throttle from "effect-ensemble/Throttle"
import { expectTypeOf } from "vitest"

type UserError = { readonly _tag: "UserError"; readonly id: number }
type DbError = { readonly _tag: "DbError" }
type ReadError = { readonly _tag: "ReadError" }
type Timeout = Cause.TimeoutError
class Db extends Context.Service<Db, { readonly url: string }>()("Db") {}
class Policy extends Context.Service<Policy, { readonly tries: number }>()("Policy") {}
class Disk extends Context.Service<Disk, { readonly root: string }>()("Disk") {}

declare const fetchUser: (id: number) => Effect.Effect<string, UserError>
declare const record: Effect.Effect<void, DbError, Db>
declare const policy: Schedule.Schedule<number, unknown, ReadError, Policy>
declare const ids: Stream.Stream<number, ReadError, Disk>
declare const asyncIds: AsyncIterable<number>
declare const bounded: Throttle.Throttle<Throttle.ThrottleError>
declare const patient: Throttle.Throttle
declare const maybe: number | undefined
declare const mode: "collect" | "fail-fast"

/** The three type arguments of an Effect or a Stream, for an exact comparison. */
declare function parts<A, E, R>(self: Effect.Effect<A, E, R> | Stream.Stream<A, E, R>): [A, E, R]

// run and fork

const body = Effect.gen(function* () {
  const user = yield* Group.fork(fetchUser(1), { name: "user" })
  expectTypeOf(user).toEqualTypeOf<Group.Task<string, UserError>>()
  yield* Group.fork(Effect.asVoid(Group.fork(record)))
  return 1
})

expectTypeOf(parts(Group.run(body))).toEqualTypeOf<[number, UserError | DbError, Db]>()
expectTypeOf(parts(body.pipe(Group.run))).toEqualTypeOf<[number, UserError | DbError, Db]>()
expectTypeOf(parts(Group.run(body, { concurrency: 8 }))).toEqualTypeOf<[number, UserError | DbError, Db]>()
expectTypeOf(parts(Group.run(body, { mode: "collect" }))[1]).toEqualTypeOf<Group.GroupError<UserError | DbError>>()
expectTypeOf(parts(Group.run(body, { mode }))[1]).toEqualTypeOf<
  UserError | DbError | Group.GroupError<UserError | DbError>
>()
expectTypeOf(parts(Group.run(body, { deadline: 5 }))[1]).toEqualTypeOf<UserError | DbError | Timeout>()
expectTypeOf(parts(Group.run(body, { deadline: maybe }))[1]).toEqualTypeOf<UserError | DbError | Timeout>()
expectTypeOf(parts(Group.run(body, { deadline: undefined }))[1]).toEqualTypeOf<UserError | DbError>()
expectTypeOf(parts(Group.run(Effect.succeed(1)))).toEqualTypeOf<[number, never, never]>()

const layer = Layer.effect(Db, Effect.as(Group.fork(fetchUser(1)), { url: "" }))
expectTypeOf(parts(Group.run(Effect.provide(record, layer)))).toEqualTypeOf<[void, UserError | DbError, never]>()

const forked = Group.fork(fetchUser(1), { timeout: "1 second", retry: policy, throttle: bounded, key: "a" })
type ForkedError = UserError | Timeout | ReadError | Throttle.ThrottleError
expectTypeOf(parts(forked)[0]).toEqualTypeOf<Group.Task<string, ForkedError>>()
expectTypeOf(parts(Group.run(Effect.asVoid(forked)))).toEqualTypeOf<[void, ForkedError, Policy]>()
expectTypeOf(parts(Group.fork(fetchUser(1), { throttle: patient }))[0]).toEqualTypeOf<Group.Task<string, UserError>>()

// @ts-expect-error a fork outside a group
void Effect.runPromise(Group.fork(fetchUser(1)))
// @ts-expect-error a collection supplies no Member
void Effect.runPromise(Group.forEach([1], (id) => Group.fork(fetchUser(id)), { concurrency: 1 }))
// @ts-expect-error only a fork's type can show a timeout
void Group.run(body, { timeout: 5 })
// @ts-expect-error misspelt
void Group.fork(record, { name: "a", timeOut: 5 })

// A Schedule must take every error that an attempt can have.

declare const userOnly: Schedule.Schedule<number, UserError>
void Group.fork(fetchUser(1), { retry: userOnly })
void Group.forEach([1], fetchUser, { concurrency: 1, retry: userOnly })
// @ts-expect-error it would be given a TimeoutError
void Group.fork(fetchUser(1), { retry: userOnly, timeout: 5 })
// @ts-expect-error it would be given a DbError
void Group.forEach([1], () => record, { concurrency: 1, retry: userOnly })

const inline = Group.forEach([1], fetchUser, {
  concurrency: 1,
  retry: Schedule.exponential(10).pipe(Schedule.jittered, Schedule.upTo({ times: 3 }))
})
expectTypeOf(parts(inline)).toEqualTypeOf<[Array<string>, UserError, never]>()

// Collections

const two = { concurrency: 2 } as const
expectTypeOf(parts(Group.forEach([1], fetchUser, two))).toEqualTypeOf<[Array<string>, UserError, never]>()
expectTypeOf(parts(Group.forEach(new Set([1]), fetchUser, two))).toEqualTypeOf<[Array<string>, UserError, never]>()
expectTypeOf(parts(Group.forEach(asyncIds, fetchUser, two))).toEqualTypeOf<[Array<string>, UserError, never]>()
expectTypeOf(parts(Group.forEach(ids, fetchUser, two))).toEqualTypeOf<[Array<string>, UserError | ReadError, Disk]>()
expectTypeOf(parts(Group.forEach([1], fetchUser, { ...two, discard: true }))[0]).toEqualTypeOf<void>()
expectTypeOf(
  parts(Group.forEach(ids, fetchUser, { ...two, mode: "collect", timeout: 1, deadline: 1 }))[1]
).toEqualTypeOf<Group.GroupError<UserError | Timeout> | Timeout | ReadError>()

const perTask = Group.forEach([1], (id) => fetchUser(id), {
  concurrency: 2,
  onProgress: (progress) => [progress.total].push(1),
  task: (id, index) => ({ name: `${id.toFixed()}-${index}`, timeout: "1 second", retry: policy, throttle: bounded })
})
expectTypeOf(parts(perTask)).toEqualTypeOf<[Array<string>, ForkedError, Policy]>()

void Group.forEach([1], fetchUser, { ...two, onProgress: (progress) => Effect.log(progress) })
void Group.forEach([1], fetchUser, { ...two, onProgress: (progress) => progress })
void Group.forEach([1], fetchUser, { ...two, onProgress: console.log })
// @ts-expect-error nothing would provide its Db
void Group.forEach([1], fetchUser, { ...two, onProgress: () => Effect.orDie(record) })
// @ts-expect-error nor here
void Group.make({ onProgress: () => Effect.orDie(record) })

// @ts-expect-error concurrency is required
void Group.forEach([1], fetchUser, {})
// @ts-expect-error only settle and stream can end with part of their results
void Group.forEach([1], fetchUser, { ...two, maxSuccesses: 1 })

expectTypeOf(parts(Group.all([fetchUser(1), record]))).toEqualTypeOf<[[string, void], UserError | DbError, Db]>()
expectTypeOf(parts(Group.all([1].map(fetchUser)))[0]).toEqualTypeOf<Array<string>>()
expectTypeOf(parts(Group.all([]))).toEqualTypeOf<[[], never, never]>()
expectTypeOf(parts(Group.all({ user: fetchUser(1), saved: record }, { mode: "collect" }))).toEqualTypeOf<
  [{ user: string; saved: void }, Group.GroupError<UserError | DbError>, Db]
>()

expectTypeOf(parts(Group.settle([1], fetchUser, { ...two, deadline: 1 }))).toEqualTypeOf<
  [Group.Report<string, UserError>, never, never]
>()
expectTypeOf(parts(Group.settle(ids, fetchUser, { ...two, timeout: 1, retry: policy }))).toEqualTypeOf<
  [Group.Report<string, UserError | Timeout | ReadError>, ReadError, Disk | Policy]
>()
expectTypeOf(parts(Group.stream(ids, () => record, { ...two, throttle: bounded }))).toEqualTypeOf<
  [Group.Outcome<void, DbError | Throttle.ThrottleError>, ReadError, Disk | Db]
>()
void Stream.runDrain(Group.stream("abc", (letter) => Effect.succeed(letter.toUpperCase()), two))

// Handles

expectTypeOf(parts(Group.make<string, UserError>())).toEqualTypeOf<
  [Group.Handle<string, UserError>, never, Scope.Scope]
>()
expectTypeOf(parts(Group.make<string, UserError>({ mode: "fail-fast" }))[0]).toEqualTypeOf<
  Group.Handle<string, UserError, UserError>
>()
expectTypeOf(parts(Group.make<string, UserError>({ deadline: 1 }))[0]).toEqualTypeOf<
  Group.Handle<string, UserError, Group.GroupError<UserError> | Timeout>
>()
expectTypeOf(parts(Group.make<string, UserError>({ timeout: 1, retry: Schedule.recurs(1) }))[0]).toEqualTypeOf<
  Group.Handle<string, UserError | Timeout>
>()
void Group.make<string, UserError | Throttle.ThrottleError>({ throttle: bounded })
// @ts-expect-error its outcomes would hide the throttle's error
void Group.make<string, UserError>({ throttle: bounded })

declare const handle: Group.Handle<string | void, UserError | DbError>
expectTypeOf(parts(handle.fork(record, { name: "a", retry: Schedule.recurs(1) }))).toEqualTypeOf<
  [Group.Task<void, UserError | DbError>, Group.GroupClosedError, Db]
>()
expectTypeOf(parts(handle.tryFork(fetchUser(1)))[0]).toEqualTypeOf<
  Option.Option<Group.Task<string, UserError | DbError>>
>()
// @ts-expect-error its outcomes would hide the TimeoutError
void handle.fork(record, { timeout: 1 })
// @ts-expect-error not a value of this handle
void handle.fork(Effect.succeed(1))

// Generic callers

export const overArray = <A, B, E, R>(items: ReadonlyArray<A>, f: (item: A) => Effect.Effect<B, E, R>) =>
  Group.forEach(items, f, two) satisfies Effect.Effect<Array<B>, E, R>
export const overIterable = <A, B, E, R>(items: Iterable<A>, f: (item: A) => Effect.Effect<B, E, R>) =>
  Group.settle(items, f, two) satisfies Effect.Effect<Group.Report<B, E>, never, R>
export const overStream = <A, E, R>(items: Stream.Stream<A, E, R>) =>
  Group.stream(items, (item) => Effect.succeed(item), two) satisfies Stream.Stream<Group.Outcome<A>, E, R>
export const overItems = <A, E, R>(items: Group.Items<A, E, R>) =>
  Group.forEach(items, (item) => Effect.succeed(item), two) satisfies Effect.Effect<Array<A>, E, R>
export const retried = <A, E, R>(task: Effect.Effect<A, E, R>) =>
  Group.fork(task, { retry: Schedule.recurs(1) }) satisfies Effect.Effect<Group.Task<A, E>, never, R | Group.Member<E>>

const picky = Group.forEach([1], fetchUser, {
  concurrency: 1,
  retry: Schedule.recurs(2).pipe(
    Schedule.setInputType<UserError>(),
    Schedule.while(({ input }) => input.id > 0)
  )
})
expectTypeOf(parts(picky)).toEqualTypeOf<[Array<string>, UserError, never]>()

// Inline callbacks get their parameter types, and the options beside them still count.

const reported = Group.run(body, { deadline: 1, onProgress: (progress) => expectTypeOf(progress.total).toBeNumber() })
expectTypeOf(parts(reported)[1]).toEqualTypeOf<UserError | DbError | Timeout>()
const wrapped = Group.fork(fetchUser(1), { timeout: 1, middleware: (work) => Effect.withSpan(work, "step") })
expectTypeOf(parts(wrapped)[0]).toEqualTypeOf<Group.Task<string, UserError | Timeout>>()
const parted = Group.all([fetchUser(1)], { task: (_, index) => ({ name: index.toFixed(), timeout: 1, retry: policy }) })
expectTypeOf(parts(parted)).toEqualTypeOf<[[string], UserError | Timeout | ReadError, Policy]>()
void Group.run(body, { middleware: [(work) => Effect.withSpan(work, "a"), (work) => Effect.withSpan(work, "b")] })
void Group.all({ record }, { onProgress: (progress) => progress.total, middleware: (work) => work })
void handle.fork(record, { middleware: (work) => Effect.withSpan(work, "step") })
void handle.tryFork(record, { middleware: (work) => Effect.withSpan(work, "step") })
void Group.make({ onProgress: (progress) => progress.total, middleware: (work) => Effect.withSpan(work, "step") })
void Group.settle([1], fetchUser, { ...two, task: (id) => ({ middleware: (work) => Effect.withSpan(work, `${id}`) }) })
void Group.all([record], { task: () => ({ middleware: (work) => Effect.withSpan(work, "step") }) })

// A misspelt option does not compile, wherever it is.

// @ts-expect-error misspelt
void Group.run(body, { concurency: 1, onProgress: (progress) => progress.total })
// @ts-expect-error misspelt
void Group.all([record], { concurency: 1 })
// @ts-expect-error misspelt
void Group.make({ concurrency: 1, maxqueue: 1 })
// @ts-expect-error misspelt
void handle.fork(record, { name: "a", orderkey: "a" })
// @ts-expect-error misspelt
void Group.forEach([1], fetchUser, { ...two, task: (id) => ({ name: "a", orderkey: id }) })
// @ts-expect-error misspelt
void Group.all([record], { task: (_, index) => ({ name: "a", orderkey: index }) })

// Keys, costs and until

const keyed = Group.forEach([1], fetchUser, {
  ...two,
  overtake: true,
  readAhead: 8,
  throttle: patient,
  task: (id) => ({ orderKey: id > 0 ? id : undefined, key: id, costs: { input: id } })
})
expectTypeOf(parts(keyed)).toEqualTypeOf<[Array<string>, UserError, never]>()
expectTypeOf(parts(Group.settle([1], fetchUser, { ...two, until: Effect.orDie(record) }))[2]).toEqualTypeOf<Db>()
expectTypeOf(parts(Group.stream([1], fetchUser, { ...two, until: Effect.orDie(record) }))[2]).toEqualTypeOf<Db>()
// @ts-expect-error until cannot fail
void Group.settle([1], fetchUser, { ...two, until: record })
// @ts-expect-error forEach has no result for a part of its items
void Group.forEach([1], fetchUser, { ...two, until: Effect.void })

export const keyedBy = <A>(items: ReadonlyArray<A>, keyOf: (item: A) => string, own: Group.TaskOptions<unknown>) => [
  Group.forEach(items, Effect.succeed, { ...two, task: (item) => ({ orderKey: keyOf(item) }) }),
  Group.forEach(items, Effect.succeed, { ...two, task: (item) => (keyOf(item) === "" ? undefined : own) })
]
