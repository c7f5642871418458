import { describe, expect, it } from "@effect/vitest"
import { Context, Effect, Layer, Queue, Stream } from "effect"
import { Actor } from "effect-ensemble"
import { launch, quiet, settle } from "../support/application.ts"
import { captureLogs } from "../support/logs.ts"
import { filled } from "./support.ts"

class Database extends Context.Service()("Database") {}

describe("a function as take", () => {
  const runs = {
    "with runPromise": [(call) => Effect.promise(() => Effect.runPromise(call)), "the worker's"],
    "with a service of its own": [Effect.provideService(Database, "the source's"), "the source's"]
  }
  for (const [how, [run, expected]] of Object.entries(runs)) {
    it.effect(`may run the handler ${how}`, () =>
      Effect.gen(function* () {
        const queue = yield* filled(1)
        const seen = []
        const worker = Actor.consumer("w", {
          take: (handle) => Effect.flatMap(Queue.take(queue), (message) => run(handle(message))),
          handle: () => Database.useSync((database) => seen.push(database))
        })
        yield* launch(Layer.provide(Actor.layer(worker), Layer.succeed(Database, "the worker's")))
        expect(seen).toEqual([expected])
      })
    )
  }

  it.effect("fails the actor if it gives a message and ignores the handler", () =>
    Effect.gen(function* () {
      const queue = yield* filled(1, 2, 3)
      const worker = Actor.consumer("w", { take: () => Queue.take(queue), handle: () => Effect.void })
      const { errors } = yield* (yield* launch(Actor.layer(worker))).finish
      expect(errors[0].message).toMatch(/take of w gave a value without calling the handler/)
      expect(yield* Queue.size(queue)).toBe(2)
    }).pipe(quiet)
  )

  it.effect("may have a rest parameter, and may find no message", () =>
    Effect.gen(function* () {
      const queue = yield* filled(1, undefined, 2)
      const seen = []
      const take = (...[handle]) =>
        Effect.flatMap(Queue.take(queue), (message) => (message ? Effect.as(handle(message), "done") : Effect.void))
      const handle = (message) => Effect.sync(() => seen.push(message))
      const app = yield* Effect.tap(launch(Actor.layer(Actor.consumer("w", { take, handle }))), () => settle)
      expect([(yield* app.stop).errors, seen]).toEqual([[], [1, 2]])
    })
  )
})

describe("a stop that a source holds up", () => {
  it.effect.each([
    ["the end of the Stream", { take: Stream.never, drain: true }],
    ["the take", { take: Effect.never, interruptTake: false }]
  ])("says that it waits for %s", ([what, options]) =>
    Effect.gen(function* () {
      const logs = captureLogs()
      const worker = Actor.consumer("w", { ...options, handle: () => Effect.void })
      const app = yield* Effect.provide(launch(Actor.layer(worker)), logs.layer)
      expect((yield* app.stop).problems).toEqual(["forced w"])
      expect(logs.text()).toContain(`waiting for ${what} of "w"`)
    })
  )
})
