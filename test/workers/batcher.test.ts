import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Layer, Queue, Schedule, Schema, Stream } from "effect"
import { Actor, Lifecycle } from "effect-ensemble"
import { PersistedQueue } from "effect/persistence"
import { A, advance, defectOf, journal, launch, quiet, settle } from "../support/application.ts"
import { captureLogs } from "../support/logs.ts"
import { broker, entryOf, filled, recorder, sources } from "./support.ts"

const rows = (options) => Actor.layer(Actor.batcher("rows", { size: 3, within: 5000, ...options }))

for (const [name, source] of Object.entries(sources)) {
  describe(`a batcher over ${name}`, () => {
    it.effect("handles a batch at its size, or within the time from its first message", () =>
      Effect.gen(function* () {
        const { calls, handle } = recorder()
        const queue = yield* filled(1, 2, 3)
        yield* launch(rows({ take: source(queue), handle }))
        for (const message of [4, 5]) yield* Effect.andThen(advance(2000), Queue.offer(queue, message))
        yield* advance(60_000)
        expect(calls).toEqual(["1,2,3 0-1000", "4,5 7000-8000"])
      })
    )

    it.effect("holds at most size times concurrency messages", () =>
      Effect.gen(function* () {
        const { calls, handle } = recorder()
        const queue = yield* filled(1, 2, 3, 4, 5, 6, 7, 8, 9)
        yield* launch(rows({ take: source(queue), handle, concurrency: 2 }))
        expect(yield* Queue.size(queue)).toBe(3)
        yield* advance(2000)
        expect(calls).toEqual(["1,2,3 0-1000", "4,5,6 0-1000", "7,8,9 1000-2000"])
      })
    )

    const events = {
      "a stop": (app) => app.inside(Lifecycle.shutdown()),
      "a pause": (app) => app.inside(Lifecycle.pause("rows")),
      "the source's end": (_, queue) => Queue.end(queue),
      "a failed take": (_, queue) => Queue.fail(queue, new A())
    }
    for (const [event, cause] of Object.entries(events)) {
      it.effect(`handles its open batch at once at ${event}`, () =>
        Effect.gen(function* () {
          const { calls, handle } = recorder()
          const queue = yield* filled(1, 2)
          const app = yield* launch(rows({ take: source(queue), handle }))
          yield* cause(app, queue)
          yield* advance(1000)
          expect(calls).toEqual(["1,2 0-1000"])
          expect((yield* app.stop).errors).toEqual(event === "a failed take" ? [new A()] : [])
        }).pipe(quiet)
      )
    }

    it.effect("lets a batch that is due grow until it has a slot", () =>
      Effect.gen(function* () {
        const { calls, handle } = recorder()
        const queue = yield* filled(1)
        yield* launch(rows({ take: source(queue), handle, within: 100 }))
        for (const message of [2, 3]) yield* Effect.andThen(advance(300), Queue.offer(queue, message))
        yield* advance(5000)
        expect(calls).toEqual(["1 100-1100", "2,3 1100-2100"])
      })
    )
  })
}

it.effect("a Stream's chunks are cut to size, and the last batch is written before the database closes", () =>
  Effect.gen(function* () {
    const j = journal()
    const take = Stream.concat(Stream.range(1, 7), Stream.never)
    const handle = (batch) => Effect.delay(j.note(batch.join()), 1000)
    const { exit } = yield* (yield* launch(Layer.provide(rows({ take, handle }), j.subsystem("db")))).stop
    expect([exit._tag, j.lines]).toEqual(["Success", ["open db", "1,2,3", "4,5,6", "7", "close db"]])
  }).pipe(quiet)
)

it.effect("each attempt gets the whole batch, whatever the one before did to its array", () =>
  Effect.gen(function* () {
    const seen = []
    const handle = (batch) => Effect.fail(seen.push(batch.splice(0)))
    yield* (yield* launch(rows({ take: yield* filled(1, 2), handle, retry: Schedule.recurs(1) }))).stop
    expect(seen.map(String)).toEqual(["1,2", "1,2"])
  }).pipe(quiet)
)

it.effect("what it holds at the deadline is logged and counted", () => {
  const logs = captureLogs()
  return Effect.gen(function* () {
    const { report } = yield* (yield* launch(rows({ take: Stream.range(1, 5), handle: () => Effect.never }))).stop
    expect(entryOf(report, "rows")).toMatchObject({ ending: "forced", cut: 5 })
    expect(logs.text()).toContain("rows drops 5 messages")
  }).pipe(Effect.provide(logs.layer))
})

describe("a source that wraps the handler", () => {
  it.effect("acknowledges nothing before its batch is written, and sees a batch's failure", () => {
    const logs = captureLogs()
    return Effect.gen(function* () {
      const source = broker(yield* filled(1, 2, 3, 4, 5, 6))
      const handle = ([first]) => Effect.delay(first === 1 ? Effect.void : Effect.fail(new A()), 1000)
      const app = yield* launch(rows({ take: source.take, handle }))
      yield* advance(999)
      expect(source.acknowledged).toEqual([])
      yield* advance(1001)
      expect(source).toMatchObject({ acknowledged: [1, 2, 3], kept: [4, 5, 6] })
      expect(entryOf((yield* app.stop).exit.value, "rows").warnings).toEqual([new A()])
      expect(logs.text().match(/rows could not handle a batch of 3/g)).toHaveLength(1)
    }).pipe(Effect.provide(logs.layer))
  })

  it.effect("takes a message out of the open batch by interrupting its call, but not out of one that runs", () =>
    Effect.gen(function* () {
      const { calls, handle } = recorder()
      const queue = yield* filled(1, 2)
      const patience = { 1: 100, 2: 5500, 3: 100 }
      const take = (deliver) => Effect.flatMap(Queue.take(queue), (n) => Effect.timeoutOption(deliver(n), patience[n]))
      const app = yield* launch(rows({ take, handle }))
      yield* Effect.all([advance(10_000), Queue.offer(queue, 3), advance(10_000)])
      expect([calls, Exit.isSuccess((yield* app.stop).exit)]).toEqual([["2 5000-6000"], true])
    }).pipe(quiet)
  )

  it.effect("gets a batch back at the deadline only when its handler has stopped writing", () =>
    Effect.gen(function* () {
      const source = broker(yield* filled(1, 2, 3))
      const keptMeanwhile = []
      const rollBack = Effect.map(Effect.sleep(100), () => keptMeanwhile.push([...source.kept]))
      const app = yield* launch(rows({ take: source.take, handle: () => Effect.ensuring(Effect.never, rollBack) }))
      const { report } = yield* app.stop
      expect([keptMeanwhile, source.kept, entryOf(report, "rows").cut ?? 0]).toEqual([[[]], [1, 2, 3], 0])
    }).pipe(quiet)
  )

  it.effect("as a PersistedQueue does, delivers a failed batch again", () =>
    Effect.gen(function* () {
      const retrySchedule = Schedule.spaced(1000)
      const queue = yield* PersistedQueue.make({ name: "rows", schema: Schema.Number, retrySchedule })
      const batches = []
      const handle = (batch) => (batches.push(batch.join()) === 1 ? Effect.fail(new A()) : Effect.void)
      yield* Effect.forEach([1, 2, 3], (row) => queue.offer(row))
      yield* launch(rows({ take: queue.take, handle }))
      yield* Effect.andThen(settle, advance(60_000))
      expect(batches).toEqual(["1,2,3", "1,2,3"])
    }).pipe(Effect.provide(Layer.provide(PersistedQueue.layer, PersistedQueue.layerStoreMemory)), quiet)
  )
})

it.effect.each([
  [{ size: undefined }, "size is undefined, expected an integer of at least 1"],
  [{ size: 1.5 }, "size is 1.5"],
  [{ within: undefined }, "within is undefined, expected a duration"],
  [{ orderKey: () => 1 }, 'unknown option "orderKey"']
])("%j is a defect that names the option", ([options, message]) =>
  Effect.gen(function* () {
    const application = rows({ take: Effect.never, handle: () => Effect.void, ...options })
    expect(yield* defectOf(Lifecycle.run(application))).toContain(`Actor.batcher("rows"): ${message}`)
  }).pipe(quiet)
)
