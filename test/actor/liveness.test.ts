import { describe, expect, it } from "@effect/vitest"
import { Cause, Effect, Layer, Queue, Schedule } from "effect"
import { Actor, Group, Lifecycle } from "effect-ensemble"
import { A, advance, defectOf, journal, launch, restartingEachSecond, settle } from "../support/application.ts"

const beats = (times, every = 500) => Effect.repeat(Effect.delay(Actor.heartbeat, every), { times: times - 1 })

describe("maxFailures", () => {
  it.effect.each([1, 3])("gives up at failure %i", (maxFailures) =>
    Effect.gen(function* () {
      const j = journal()
      const error = new A()
      const actor = j.actor("broken", Effect.fail(error), { onFailure: "restart", maxFailures })
      const { errors } = yield* (yield* launch(Actor.layer(actor))).finish
      expect([errors, j.count("begin broken")]).toEqual([[error], maxFailures])
    })
  )

  it.effect("never gives up when it is unbounded, and keeps to the longest delay", () =>
    Effect.gen(function* () {
      const j = journal()
      const actor = j.actor("broken", Effect.fail(new A()), { onFailure: "restart", maxFailures: "unbounded" })
      const app = yield* launch(Actor.layer(actor))
      yield* advance("1 hour")
      expect(yield* app.phase).toBe("running")
      expect(j.count("begin broken")).toBeGreaterThan(120)
      expect(j.count("begin broken")).toBeLessThan(160)
    })
  )

  it.effect.each([{ maxFailures: 0 }, { maxFailures: 1.5 }, { maxFailures: 3, restart: Schedule.forever }])(
    "is a defect as %o",
    (options) =>
      Effect.gen(function* () {
        expect(yield* defectOf(Actor.run([Actor.make("a", Effect.void, options)]))).toMatch(/maxFailures/)
      })
  )
})

describe("heartbeat", () => {
  it.effect("fails a run that has gone that long without one", () =>
    Effect.gen(function* () {
      const j = journal()
      const actor = j.actor("poll", Effect.andThen(beats(10), Effect.never), { heartbeat: 1000 })
      const { errors } = yield* (yield* launch(Actor.layer(actor))).finish
      expect(j.times["end poll"]).toBe(6000)
      expect(errors).toEqual([expect.any(Cause.TimeoutError)])
      expect(errors[0].message).toMatch(/poll gave no heartbeat for 1000 ms/)
    })
  )

  it.effect("counts afresh in each run, and the timeout still holds", () =>
    Effect.gen(function* () {
      const j = journal()
      const options = { heartbeat: 1000, timeout: 2750, ...restartingEachSecond }
      const app = yield* launch(Actor.layer(j.actor("poll", beats(100), options)))
      yield* advance(7000)
      const { history } = yield* app.member("poll")
      expect(history.map(({ endedAt, startedAt }) => [startedAt, endedAt])).toEqual([
        [0, 2750],
        [3750, 6500]
      ])
    })
  )

  it.effect("may come from a task of a Group, and from a group's actors", () =>
    Effect.gen(function* () {
      const tasks = Group.forEach([1, 2, 3, 4], () => beats(2), { concurrency: 1 })
      const inner = Actor.make("inner", Effect.andThen(tasks, Effect.never))
      const { endedAt, errors } = yield* (yield* launch(Actor.layer(Actor.group("g", [inner], { heartbeat: 800 }))))
        .finish
      expect([endedAt, errors]).toEqual([4800, [expect.any(Cause.TimeoutError)]])
    })
  )

  it.effect("is not owed during a pause, and counts from the resume", () =>
    Effect.gen(function* () {
      const options = { heartbeat: 1000, pause: Effect.void, resume: Effect.void }
      const app = yield* launch(Actor.layer(Actor.make("poll", Effect.never, options)))
      yield* advance(900)
      yield* app.inside(Lifecycle.pause("poll"))
      yield* advance(60_000)
      yield* app.inside(Lifecycle.resume("poll"))
      expect((yield* app.finish).endedAt).toBe(61_900)
    })
  )

  it.effect("is not owed by an actor that is stopping within its grace", () =>
    Effect.gen(function* () {
      const actor = Actor.graceful("poll", (stopping) => Effect.andThen(stopping, Effect.sleep(5000)), {
        heartbeat: 1000
      })
      const { errors, endedAt } = yield* (yield* launch(Actor.layer(actor))).stop
      expect([errors, endedAt]).toEqual([[], 5000])
    })
  )

  it.effect("does nothing outside an actor, and is a defect for a worker", () =>
    Effect.gen(function* () {
      yield* Actor.heartbeat
      const worker = Actor.consumer("w", { take: yield* Queue.unbounded(), handle: Effect.succeed, heartbeat: 1000 })
      expect(yield* defectOf(Actor.run([worker]))).toMatch(/heartbeat/)
    })
  )
})

describe("critical: false", () => {
  const broken = (options) => Actor.make("broken", Effect.fail(new A()), { ...restartingEachSecond, ...options })

  it.effect.each([
    ["an actor", () => broken({ critical: false }), "broken"],
    ["the actors of a group", () => Actor.group("g", [broken({})], { critical: false }), "g.broken"],
    ["one actor of a group", () => Actor.group("g", [broken({ critical: false })]), "g.broken"]
  ])("keeps the application ready for %s", ([, make, path]) =>
    Effect.gen(function* () {
      const app = yield* launch(Actor.layer(make()))
      yield* advance(1500)
      expect([yield* app.ready, (yield* app.member(path)).availability]).toEqual([true, "degraded"])
    })
  )

  it.effect("leaves the others critical", () =>
    Effect.gen(function* () {
      const cache = Lifecycle.subsystem("cache", { critical: false, check: () => Effect.fail(new A()) })
      const app = yield* launch(Layer.merge(cache, Actor.layer(broken({}))))
      yield* settle
      expect(yield* app.ready).toBe(false)
    })
  )
})
