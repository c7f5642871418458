import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Layer, Queue, Schedule, Schema } from "effect"
import { Actor, Lifecycle } from "effect-ensemble"
import { PersistedQueue } from "effect/persistence"
import { A, advance, defectOf, launch, quiet, settle } from "../support/application.ts"
import { broker, entryOf, filled, recorder, sources } from "./support.ts"

/** The key of "a1" is "a". */
const orderKey = (message: string) => message[0]
const ordered = (options) => Actor.layer(Actor.consumer("jobs", { orderKey, concurrency: 2, ...options }))

for (const [name, source] of Object.entries(sources)) {
  describe(`orderKey over ${name}`, () => {
    it.effect("handles one key in order, while a message that waits for it holds no slot", () =>
      Effect.gen(function* () {
        const { calls, handle } = recorder()
        yield* launch(ordered({ take: source(yield* filled("a1", "a2", "a3", "b1", "c1")), handle }))
        yield* advance(3000)
        expect(calls.toSorted()).toEqual(["a1 0-1000", "a2 1000-2000", "a3 2000-3000", "b1 0-1000", "c1 1000-2000"])
      })
    )

    it.effect("keeps the order through retries, and goes on after a last failure", () =>
      Effect.gen(function* () {
        const { calls, handle } = recorder((message) => (message === "a1" ? Effect.fail(new A()) : Effect.void))
        const retry = Schedule.spaced(100).pipe(Schedule.upTo({ times: 2 }))
        yield* launch(ordered({ take: source(yield* filled("a1", "a2", "b1")), handle, retry }))
        yield* advance(1000)
        expect(calls).toEqual(["a1 0-0", "b1 0-0", "a1 100-100", "a1 200-200", "a2 200-200"])
      }).pipe(quiet)
    )

    it.effect("takes no more while readAhead is full", () =>
      Effect.gen(function* () {
        const queue = yield* filled("a1", "a2", "a3", "a4", "b1")
        yield* launch(ordered({ take: source(queue), handle: recorder().handle, readAhead: 2 }))
        expect(yield* Queue.size(queue)).toBe(2)
        yield* advance(1000)
        expect(yield* Queue.size(queue)).toBe(1)
      })
    )

    for (const [event, command] of Object.entries({ stop: Lifecycle.shutdown(), pause: Lifecycle.pause("jobs") })) {
      it.effect(`handles the waiting messages at a ${event}, and takes no others`, () =>
        Effect.gen(function* () {
          const { calls, handle } = recorder()
          const queue = yield* filled("a1", "a2", "a3", "a4")
          const app = yield* launch(ordered({ take: source(queue), handle, readAhead: 2 }))
          yield* app.inside(command)
          yield* advance(10_000)
          expect([calls, yield* Queue.size(queue)]).toEqual([["a1 0-1000", "a2 1000-2000", "a3 2000-3000"], 1])
          expect(Exit.isSuccess((yield* app.stop).exit)).toBe(true)
        }).pipe(quiet)
      )
    }

    it.effect("handles the waiting messages before a failed take fails the actor", () =>
      Effect.gen(function* () {
        const { calls, handle } = recorder()
        const queue = yield* filled("a1", "a2")
        yield* Queue.fail(queue, new A())
        const { errors } = yield* (yield* launch(ordered({ take: source(queue), handle }))).finish
        expect([calls, errors]).toEqual([["a1 0-1000", "a2 1000-2000"], [new A()]])
      }).pipe(quiet)
    )
  })
}

it.effect("256 messages may wait by default", () =>
  Effect.gen(function* () {
    const take = yield* filled(...Array.from({ length: 300 }, (_, index) => `a${index}`))
    yield* launch(ordered({ take, handle: () => Effect.never }))
    expect(yield* Queue.size(take)).toBe(300 - 1 - 256)
  })
)

it.effect('undefined is no key, and the keys 1 and "1" differ', () =>
  Effect.gen(function* () {
    const { calls, handle } = recorder()
    const keys = [undefined, undefined, 1, "1", 0, 0]
    const take = yield* filled(...keys.keys())
    yield* launch(ordered({ take, handle, concurrency: "unbounded", orderKey: (index) => keys[index] }))
    yield* advance(1000)
    expect(calls).toEqual([0, 1, 2, 3, 4].map((index) => `${index} 0-1000`))
  })
)

it.effect("a key that cannot be had is the failure of that message alone", () =>
  Effect.gen(function* () {
    const { calls, handle } = recorder(() => Effect.void)
    const source = broker(yield* filled(null, [{}], "a1"))
    const { report } = yield* (yield* launch(ordered({ take: source.take, handle }))).stop
    expect([calls, source.kept]).toEqual([["a1 0-0"], [null, [{}]]])
    expect(entryOf(report, "jobs").warnings.map(String)).toEqual([
      expect.stringContaining("TypeError"),
      expect.stringContaining("the result of orderKey is an object, expected a string, a number or undefined")
    ])
  }).pipe(quiet)
)

describe("when a handler fails the actor", () => {
  const { handle } = recorder(() => Effect.delay(Effect.fail(new A()), 1000))
  const failing = (take) => launch(ordered({ take, handle, onHandleFailure: "fail", onFailure: "ignore" }))

  it.effect("the waiting messages are counted as cut", () =>
    Effect.gen(function* () {
      const app = yield* failing(yield* filled("a1", "a2", "a3"))
      yield* advance(1000)
      expect(entryOf((yield* app.stop).report, "jobs").cut).toBe(2)
    }).pipe(quiet)
  )

  it.effect("a source that wraps the handler gets them back", () =>
    Effect.gen(function* () {
      const source = broker(yield* filled("a1", "a2", "a3"))
      const app = yield* failing(source.take)
      yield* advance(1000)
      const { report } = yield* app.stop
      expect([source.kept.toSorted(), entryOf(report, "jobs").cut ?? 0]).toEqual([["a1", "a2", "a3"], 0])
    }).pipe(quiet)
  )
})

it.effect("at the deadline the waiting messages are counted, or given back", () =>
  Effect.gen(function* () {
    const source = broker(yield* filled("a1", "a2", "a3"))
    const cuts = []
    for (const take of [yield* filled("a1", "a2", "a3"), source.take]) {
      const { report } = yield* (yield* launch(ordered({ take, handle: () => Effect.never }))).stop
      cuts.push(entryOf(report, "jobs").cut ?? 0)
    }
    expect([cuts, source.kept.toSorted()]).toEqual([
      [2, 0],
      ["a1", "a2", "a3"]
    ])
  }).pipe(quiet)
)

it.effect("a waiting message that its source gives up on leaves the line", () =>
  Effect.gen(function* () {
    const { calls, handle } = recorder()
    const queue = yield* filled("a1", "a2", "a3")
    const take = (deliver) =>
      Effect.flatMap(Queue.take(queue), (message) => Effect.timeout(deliver(message), message === "a2" ? 500 : 5000))
    const app = yield* launch(ordered({ take, handle }))
    yield* advance(3000)
    expect([calls, yield* app.state("jobs")]).toEqual([["a1 0-1000", "a3 1000-2000"], "running"])
  }).pipe(quiet)
)

it.effect("a message does not pass one that its source is still holding back", () =>
  Effect.gen(function* () {
    const { calls, handle } = recorder(() => Effect.void)
    const queue = yield* filled("a1", "a2")
    const take = (deliver) =>
      Effect.flatMap(Queue.take(queue), (message) => Effect.delay(deliver(message), message === "a1" ? 500 : 1))
    yield* launch(ordered({ take, handle }))
    yield* advance(1000)
    expect(calls).toEqual(["a1 500-500", "a2 501-501"])
  })
)

it.effect("what a PersistedQueue delivers again is a new message", () =>
  Effect.gen(function* () {
    const retrySchedule = Schedule.spaced(1000)
    const queue = yield* PersistedQueue.make({ name: "jobs", schema: Schema.String, retrySchedule })
    const handled = []
    const handle = (message, { attempts }) =>
      message === "a1" && attempts === 1 ? Effect.fail(new A()) : Effect.sync(() => handled.push(message))
    yield* Effect.forEach(["a1", "a2", "a3"], (message) => queue.offer(message))
    yield* launch(ordered({ take: queue.take, handle }))
    yield* Effect.andThen(settle, advance(5000))
    expect(handled).toEqual(["a2", "a3", "a1"])
  }).pipe(Effect.provide(Layer.provide(PersistedQueue.layer, PersistedQueue.layerStoreMemory)), quiet)
)

it.effect("a long line of one key with handlers that never wait does not overflow the stack", () =>
  Effect.gen(function* () {
    for (const source of Object.values(sources)) {
      const queue = yield* filled(...Array.from({ length: 5000 }, (_, index) => index))
      yield* Queue.end(queue)
      const handled = []
      const handle = (n) => Effect.map(n === 0 ? settle : Effect.void, () => handled.push(n))
      const options = { take: source(queue), handle, orderKey: () => 1, concurrency: 2, readAhead: 5000 }
      yield* Actor.run([Actor.consumer("jobs", options)])
      expect(handled).toEqual(Array.from({ length: 5000 }, (_, index) => index))
    }
  }).pipe(quiet)
)

it.effect.each([
  [{ orderKey: "customer" }, 'orderKey is "customer", expected a function'],
  [{ readAhead: 0 }, "readAhead is 0, expected an integer of at least 1"],
  [{ retry: 3 }, "retry is 3, expected a Schedule"],
  [{ handleTimeout: "soon" }, 'handleTimeout is "soon", expected a duration'],
  [{ heartbeat: 1000 }, "heartbeat is 1000, expected none on a worker"],
  [{ drain: true }, "drain is true, expected false, since only a Queue or a Stream"],
  [{ drain: true, take: (handle) => handle(1) }, "drain is true, expected false"]
])("%j is a defect that names the option", ([options, message]) =>
  Effect.gen(function* () {
    const jobs = Actor.consumer("jobs", { take: Effect.never, handle: () => Effect.void, ...options })
    expect(yield* defectOf(Actor.run([jobs]))).toContain(`Actor.consumer("jobs"): ${message}`)
  }).pipe(quiet)
)

it.effect("many slots stay full and keep each key's order, up to a stop that loses nothing", () =>
  Effect.gen(function* () {
    const take = yield* filled(...Array.from({ length: 400 }, (_, index) => index))
    const { calls, handle } = recorder()
    const app = yield* launch(ordered({ take, handle, concurrency: 40, orderKey: (n) => n % 40, drain: true }))
    yield* advance(2500)
    expect((yield* app.stop).errors).toEqual([])
    const round = (n: number) => Math.floor(n / 40) * 1000
    expect(new Set(calls)).toEqual(
      new Set(Array.from({ length: 400 }, (_, n) => `${n} ${round(n)}-${round(n) + 1000}`))
    )
  }).pipe(quiet)
)
