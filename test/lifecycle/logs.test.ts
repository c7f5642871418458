import { describe, expect, it } from "@effect/vitest"
import { Data, Effect, Layer, Queue, Schedule } from "effect"
import { Actor, Lifecycle } from "effect-ensemble"
import { A, advance, failsOnce, hang, launch, plain } from "../support/application.ts"
import { captureLogs } from "../support/logs.ts"

class RedisError extends Data.TaggedError("RedisError") {}

const idle = Actor.layer(Actor.make("worker", Effect.never))
const texts = (logs) => logs.lines.map(({ text }) => text)

/** Runs `program` with a Logger outside the application, and gives that Logger's lines. */
const logged = (program) => {
  const logs = captureLogs()
  return Effect.map(Effect.provide(program, logs.layer), () => logs)
}

describe("the application's own lines", () => {
  it.effect.each([
    ["members", idle],
    ["only plain Layers", plain(Effect.void)],
    ["a Layer inside adopt", Lifecycle.adopt("all", plain(Effect.void))]
  ])("reach a Logger inside an application of %s, and one outside, once each", ([, layer]) =>
    Effect.gen(function* () {
      const inside = captureLogs()
      const outside = yield* logged(Effect.flatMap(launch(Layer.provide(layer, inside.layer)), (app) => app.stop))
      expect([texts(inside), texts(outside)]).toEqual([["Stopping: requested"], ["Stopping: requested"]])
    })
  )

  it.effect("tell a Logger inside what the stop waits for, and which finalizer failed", () =>
    Effect.gen(function* () {
      const inside = captureLogs()
      const layer = Lifecycle.inOrder(plain(Effect.die("boom")), Actor.layer(Actor.make("stuck", hang)))
      yield* logged(Effect.flatMap(launch(Layer.provide(layer, inside.layer)), (app) => app.stop))
      expect(inside.text()).toContain("Still waiting for stuck to stop, after 5 s")
      expect(inside.text()).toContain("Something that is no member failed: boom")
    })
  )

  it.effect("do not go to a Logger whose Layer has closed", () =>
    Effect.gen(function* () {
      const inside = captureLogs()
      const layer = idle.pipe(Layer.provide(inside.layer), Layer.provide(plain(Effect.die("late"))))
      const outside = yield* logged(Effect.flatMap(launch(layer), (app) => app.stop))
      expect([inside.text().includes("late"), outside.text().includes("late")]).toEqual([false, true])
    })
  )

  it.effect.each([
    ["db", Lifecycle.subsystem("db", { bootstrap: Effect.fail(new A()) })],
    ["the start", Layer.effectDiscard(Effect.fail(new A()))]
  ])("tell a Logger outside that %s failed", ([who, layer]) =>
    Effect.gen(function* () {
      const logs = yield* logged(Effect.exit(Lifecycle.run(layer)))
      expect(logs.lines).toMatchObject([{ level: "Error", text: `Stopping: ${who} failed: A` }])
    })
  )
})

it.effect("a member leaves the user's own path annotation alone", () =>
  Effect.gen(function* () {
    const layer = Actor.layer(Actor.group("g", [Actor.make("a", Effect.log("hello"))]))
    const logs = yield* logged(Effect.annotateLogs(Lifecycle.run(layer), { path: "/orders" }))
    expect(logs.lines[0].annotations).toEqual({ path: "/orders", "ensemble.path": "g.a" })
  })
)

it.effect.each([
  ["ends the application", (error) => Actor.layer(Actor.make("a", Effect.fail(error)))],
  [
    "restarts an actor",
    (error) =>
      Actor.layer(
        Actor.make(
          "a",
          Effect.mapError(failsOnce(0), () => error),
          { onFailure: "restart", restart: Schedule.spaced(10) }
        )
      )
  ],
  ["fails a close", (error) => Lifecycle.subsystem("s", { close: () => Effect.fail(error) })],
  ["is a warning", (error) => Lifecycle.subsystem("s", { bootstrap: Lifecycle.warn(error) })]
])("the line for an error that %s names it and its cause, once", ([, make]) =>
  Effect.gen(function* () {
    const error = new RedisError({ cause: new Error("connection refused") })
    const logs = yield* logged(Effect.flatMap(launch(make(error)), (app) => Effect.andThen(advance(100), app.stop)))
    const count = (word) => logs.text().split(word).length - 1
    expect([count("RedisError"), count("connection refused")]).toEqual([1, 1])
  })
)

it.effect("a name with a line break stays on one line, and commands still find it", () =>
  Effect.gen(function* () {
    const name = "tenant\nready\u2028"
    const logs = yield* logged(
      Effect.gen(function* () {
        const app = yield* launch(Lifecycle.subsystem(name, { close: () => Effect.fail("boom") }))
        expect((yield* app.inside(Lifecycle.pause(name))).path).toBe("tenant\\nready\\u2028")
        yield* Effect.andThen(app.inside(Lifecycle.shutdown("new\nrelease")), app.finish)
      })
    )
    expect(texts(logs)).toEqual(["Stopping: requested (new\\nrelease)", "tenant\\nready\\u2028 failed: boom"])
  })
)

it.effect("the warning about a backlog reaches a Logger inside the application", () =>
  Effect.gen(function* () {
    const inside = captureLogs()
    const take = yield* Queue.unbounded()
    yield* Queue.offerAll(take, [1, 2, 3])
    const worker = Actor.layer(Actor.consumer("c", { take, handle: () => Effect.sleep(1000) }))
    yield* logged(Effect.flatMap(launch(Layer.provide(worker, inside.layer)), (app) => app.stop))
    expect(texts(inside)).toContain("c leaves 2 messages in its Queue")
  })
)
