import { describe, expect, it } from "@effect/vitest"
import { Context, Data, Effect, Fiber, Layer, LayerMap, Pool } from "effect"
import { Actor, Lifecycle } from "effect-ensemble"
import { A, advance, errors, hang, journal, launch, quiet } from "../support/application.ts"
import { captureLogs } from "../support/logs.ts"

const atStop = (work) => Actor.layer(Actor.graceful("g", (stopping) => Effect.andThen(stopping, work)))

it.effect("a subsystem that is opened during the drain can spawn its actors", () =>
  Effect.gen(function* () {
    const j = journal()
    const upload = j.subsystem("upload", { bootstrap: Actor.spawn(j.actor("ping")) })
    const app = yield* launch(atStop(Effect.provide(j.note("work"), upload)))
    expect((yield* app.stop).errors).toEqual([])
    expect(j.lines).toEqual(["begin ping", "open upload", "work", "close upload", "end ping"])
  }).pipe(quiet)
)

it.effect("a LayerMap's subsystem outlasts the actors that use it, though the effect of use asked for it first", () =>
  Effect.gen(function* () {
    const j = journal()
    const Tenants = Context.Service("Tenants")
    const tenants = Layer.effect(
      Tenants,
      LayerMap.make(() => j.subsystem("tenant"), { idleTimeToLive: "1 minute" })
    )
    const work = Tenants.use((map) => Effect.provide(j.note("work"), map.get("acme")))
    yield* Lifecycle.use(Layer.provideMerge(atStop(work), tenants), work)
    expect(j.lines).toEqual(["open tenant", "work", "work", "close tenant"])
  }).pipe(quiet)
)

describe("while the application starts, one subsystem is open twice", () => {
  const twice = (layer) => Effect.forEach([1, 2], () => Effect.provide(Effect.sleep(100), layer), { concurrency: 2 })
  it.effect.each([
    ["in a Pool", (layer) => Layer.effectDiscard(Pool.make({ acquire: Layer.build(layer), size: 2 }))],
    ["in the jobs of a bootstrap", (layer) => Lifecycle.subsystem("warm", { bootstrap: twice(layer) })],
    ["in the jobs that a plain Layer has forked", (layer) => Layer.effectDiscard(Effect.forkScoped(twice(layer)))]
  ])("%s", ([, make]) =>
    Effect.gen(function* () {
      const j = journal()
      const slow = j.subsystem("slow", { bootstrap: Effect.sleep(1000) })
      const app = yield* launch(Layer.merge(make(j.subsystem("browser")), slow))
      yield* advance(1000)
      expect((yield* app.stop).errors).toEqual([])
      expect([j.count("open browser"), j.count("close browser")]).toEqual([2, 2])
    }).pipe(quiet)
  )
})

describe("a failure is not hidden by a child fiber", () => {
  const error = new A()
  const failsBeside = (child) => Effect.all([Effect.forkChild(child, { startImmediately: true }), Effect.fail(error)])
  const slowToEnd = Effect.ensuring(Effect.never, Effect.sleep(1000))

  it.effect.each([
    ["that hangs, in an actor", Actor.layer(Actor.make("m", failsBeside(hang))), ["abandoned m"]],
    ["that hangs, in a close", Lifecycle.subsystem("m", { close: () => failsBeside(hang) }), ["abandoned m"]],
    ["that is still ending when the actor is stopped", Actor.layer(Actor.make("m", failsBeside(slowToEnd))), []],
    [
      "that is still ending when the start is called off",
      Lifecycle.subsystem("m", { bootstrap: failsBeside(slowToEnd) }),
      []
    ]
  ])("%s", ([, layer, others]) =>
    Effect.gen(function* () {
      const ended = yield* (yield* launch(layer)).stop
      expect(ended.problems).toEqual(["failed m", ...others])
      expect(ended.errors[0].problems[0].cause.reasons[0].error).toBe(error)
    }).pipe(quiet)
  )

  it.effect("in the log, while the application runs", () =>
    Effect.gen(function* () {
      const logs = captureLogs()
      const app = yield* Effect.provide(launch(Actor.layer(Actor.make("m", failsBeside(hang)))), logs.layer)
      yield* advance(5000)
      expect(logs.text()).toContain("Still waiting for the child fibers of m, which has failed (A)")
      yield* app.stop
    })
  )

  it.effect.each([
    ["that hangs", hang, ["A", "ShutdownError"], ["open db", "close db"]],
    ["that ends slowly", slowToEnd, ["A"], ["open db", "child ended", "close db"]]
  ])("%s, in the effect of use", ([, child, tags, lines]) =>
    Effect.gen(function* () {
      const j = journal()
      const work = failsBeside(Effect.ensuring(child, j.note("child ended")))
      const fiber = yield* Effect.forkDetach(Lifecycle.use(j.subsystem("db"), work))
      yield* advance("1 minute")
      expect(errors(yield* Fiber.await(fiber)).map(({ _tag }) => _tag)).toEqual(tags)
      expect(j.lines).toEqual(lines)
    }).pipe(quiet)
  )
})

describe("the line that says why it stops", () => {
  class Refused extends Data.TaggedError("Refused") {
    override get message() {
      return this.response.statusText
    }
  }
  it.effect.each([
    ["names an error whose message throws", new Refused(), "Refused"],
    [
      "names what an AggregateError with no message holds",
      new Error("no database", { cause: new AggregateError([new Error("ECONNREFUSED")]) }),
      "Error: no database, caused by AggregateError, caused by Error: ECONNREFUSED"
    ]
  ])("%s", ([, error, words]) =>
    Effect.gen(function* () {
      const logs = captureLogs()
      const exit = yield* Effect.exit(Effect.provide(Actor.run([Actor.make("a", Effect.fail(error))]), logs.layer))
      expect(errors(exit).map((other) => other === error)).toEqual([true])
      expect(logs.text()).toBe(`Stopping: a failed: ${words}`)
    })
  )
})
