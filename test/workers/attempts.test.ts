import { describe, expect, it } from "@effect/vitest"
import { Cause, Effect, Schedule, Stream } from "effect"
import { Actor } from "effect-ensemble"
import { A, advance, B, journal, launch, quiet } from "../support/application.ts"
import { captureLogs } from "../support/logs.ts"
import { broker, entryOf, filled, recorder } from "./support.ts"

const once = Stream.concat(Stream.make("m"), Stream.never)

/** Each makes one call of `handle` as it starts. */
const workers = {
  "a consumer": (options) => Actor.consumer("jobs", { take: once, ...options }),
  "a batcher": (options) => Actor.batcher("jobs", { take: once, size: 1, within: 1000, ...options }),
  "a scheduled job": ({ handle, ...options }) =>
    Actor.scheduled("jobs", {
      schedule: Schedule.spaced("1 day"),
      runAtStart: true,
      handle: () => handle("m"),
      ...options
    })
}

const twice = Schedule.spaced(1000).pipe(Schedule.upTo({ times: 2 }))

for (const [name, worker] of Object.entries(workers)) {
  const start = (options) => launch(Actor.layer(worker(options)))

  describe(name, () => {
    it.effect("retries through a stop, and then only warns of the last failure", () =>
      Effect.gen(function* () {
        const { calls, handle } = recorder(() => Effect.fail(`failure ${calls.length + 1}`))
        const { exit } = yield* (yield* start({ handle, retry: twice })).stop
        expect(calls).toEqual(["m 0-0", "m 1000-1000", "m 2000-2000"])
        expect(entryOf(exit.value, "jobs").warnings).toEqual(["failure 3"])
      }).pipe(quiet)
    )

    it.effect("does not retry a defect", () =>
      Effect.gen(function* () {
        const { calls, handle } = recorder(() => Effect.die("bug"))
        const { report } = yield* (yield* start({ handle, retry: twice })).stop
        expect([calls, entryOf(report, "jobs").warnings]).toEqual([["m 0-0"], ["bug"]])
      }).pipe(quiet)
    )

    it.effect('times each attempt out, and under "fail" ends with the TimeoutError', () =>
      Effect.gen(function* () {
        const { calls, handle } = recorder(() => Effect.never)
        const app = yield* start({ handle, retry: twice, handleTimeout: 500, onHandleFailure: "fail" })
        const { errors } = yield* app.finish
        expect(calls).toEqual(["m 0-500", "m 1500-2000", "m 3000-3500"])
        expect(errors).toEqual([new Cause.TimeoutError("A handler of jobs did not end within 500 ms")])
      }).pipe(quiet)
    )

    it.effect("closes the Scope of an attempt before the next begins", () =>
      Effect.gen(function* () {
        const j = journal()
        const resource = Effect.acquireRelease(j.note("acquire"), () => j.note("release"))
        const handle = () => Effect.andThen(resource, j.lines.length === 0 ? Effect.fail(new A()) : Effect.void)
        const { report } = yield* (yield* start({ handle, retry: twice })).stop
        expect([j.lines, entryOf(report, "jobs").warnings]).toEqual([["acquire", "release", "acquire", "release"], []])
      }).pipe(quiet)
    )

    it.effect("loses neither the handler's error nor that of its retry Schedule", () =>
      Effect.gen(function* () {
        const retry = Schedule.tap(twice, () => Effect.fail(new B()))
        const { report } = yield* (yield* start({ handle: () => Effect.fail(new A()), retry })).stop
        expect(entryOf(report, "jobs").warnings).toEqual([new A(), new B()])
      }).pipe(quiet)
    )

    it.effect("keeps the failure whose retry the deadline cuts off", () =>
      Effect.gen(function* () {
        const app = yield* start({ handle: () => Effect.fail(new A()), retry: Schedule.spaced("1 day") })
        const { problems, report } = yield* app.stop
        expect(problems).toEqual(["forced jobs"])
        expect(entryOf(report, "jobs").warnings).toContainEqual(new A())
      }).pipe(quiet)
    )

    it.effect("logs what a finalizer raises as its attempt times out", () => {
      const logs = captureLogs()
      return Effect.gen(function* () {
        const handle = () => Effect.ensuring(Effect.never, Effect.die("rollback failed"))
        yield* (yield* start({ handle, handleTimeout: 500 })).stop
        expect(logs.text()).toMatch(/did not end within 500 ms[^]*rollback failed/)
      }).pipe(Effect.provide(logs.layer))
    })
  })
}

it.effect("a retry keeps its slot, and its source sees only the last attempt", () =>
  Effect.gen(function* () {
    const { calls, handle } = recorder(() => (calls.length < 2 ? Effect.fail(new A()) : Effect.void))
    const source = broker(yield* filled("a", "b"))
    yield* launch(Actor.layer(Actor.consumer("jobs", { take: source.take, handle, retry: twice })))
    yield* advance(5000)
    expect(calls).toEqual(["a 0-0", "a 1000-1000", "a 2000-2000", "b 2000-2000"])
    expect(source).toMatchObject({ acknowledged: ["a", "b"], kept: [] })
  }).pipe(quiet)
)

it.effect("each message begins the retry Schedule afresh, and an attempt can read its number", () =>
  Effect.gen(function* () {
    const seen = []
    const handle = (message) => Schedule.CurrentMetadata.use(({ attempt }) => Effect.fail(seen.push(message + attempt)))
    yield* Actor.run([Actor.consumer("jobs", { take: Stream.make("a", "b"), handle, retry: Schedule.recurs(1) })])
    expect(seen).toEqual(["a0", "a1", "b0", "b1"])
  }).pipe(quiet)
)
