import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Queue, Schedule, Stream } from "effect"
import { Actor, Lifecycle } from "effect-ensemble"
import { A, advance, hang, launch, quiet } from "../support/application.ts"
import { entryOf, filled } from "./support.ts"

describe("a consumer that has failed waits for a hung handler no longer than its grace", () => {
  const failures = {
    "a failed take": { take: Stream.concat(Stream.make("hangs"), Stream.fail(new A())) },
    "a failed handler": { take: Stream.concat(Stream.make("hangs", "fails"), Stream.never), onHandleFailure: "fail" }
  }
  for (const [name, options] of Object.entries(failures)) {
    const jobs = (work, more = {}) => {
      const handle = (message) => (message === "hangs" ? work : Effect.fail(new A()))
      return Actor.layer(Actor.consumer("jobs", { ...options, handle, concurrency: 2, grace: 2000, ...more }))
    }

    it.effect(`after ${name}, and counts the message that it cuts off`, () =>
      Effect.gen(function* () {
        const app = yield* launch(jobs(Effect.never, { onFailure: "restart", restart: Schedule.spaced("1 day") }))
        yield* advance(1999)
        expect(yield* app.state("jobs")).toBe("running")
        yield* advance(1)
        expect(yield* app.state("jobs")).toBe("restarting")
        expect(entryOf((yield* app.stop).report, "jobs").cut).toBe(1)
      }).pipe(quiet)
    )

    it.effect(`after ${name}, even if the handler cannot be interrupted`, () =>
      Effect.gen(function* () {
        const { endedAt, errors } = yield* (yield* launch(jobs(hang))).finish
        expect(errors[0]).toEqual(new A())
        expect(endedAt).toBeLessThan(60_000)
      }).pipe(quiet)
    )
  }
})

it.effect("a message whose handler a command interrupts is counted, since the later stop is clean", () =>
  Effect.gen(function* () {
    const jobs = Actor.consumer("jobs", { take: yield* filled(1), handle: () => Effect.never, grace: 1000 })
    const app = yield* launch(Actor.layer(jobs))
    yield* Effect.andThen(Effect.forkChild(Effect.exit(app.inside(Lifecycle.restart("jobs")))), advance(2000))
    expect(entryOf((yield* app.stop).report, "jobs").cut).toBe(1)
  }).pipe(quiet)
)

it.effect("a message whose handler the actor's own timeout interrupts is counted", () =>
  Effect.gen(function* () {
    const take = yield* filled("hangs", "stays")
    const options = { take, handle: () => Effect.never, timeout: 1000, drain: true, onFailure: "restart" }
    const app = yield* launch(Actor.layer(Actor.consumer("jobs", { ...options, restart: Schedule.spaced("1 day") })))
    yield* advance(1000)
    const { exit, report } = yield* app.stop
    expect([Exit.isSuccess(exit), entryOf(report, "jobs").cut, yield* Queue.size(take)]).toEqual([true, 1, 1])
  }).pipe(quiet)
)
