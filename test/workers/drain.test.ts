import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Layer, Queue, Stream } from "effect"
import { Actor, Lifecycle } from "effect-ensemble"
import { advance, launch, plain, quiet } from "../support/application.ts"
import { captureLogs } from "../support/logs.ts"
import { entryOf, filled, recorder } from "./support.ts"

const workers = {
  "a consumer": (options) => Actor.consumer("jobs", { concurrency: 2, ...options }),
  "a batcher": (options) => Actor.batcher("jobs", { size: 2, within: "1 day", ...options })
}

/** A handler that takes a second, and the messages that it has finished. */
const slow = () => {
  const handled = []
  return { handled, handle: (input) => Effect.map(Effect.sleep(1000), () => handled.push(...[input].flat())) }
}

for (const [name, worker] of Object.entries(workers)) {
  describe(`${name} with drain`, () => {
    for (const isPaused of [false, true]) {
      it.effect(`empties its Queue at a stop${isPaused ? ", though it was paused" : ""}`, () =>
        Effect.gen(function* () {
          const { handle, handled } = slow()
          const take = yield* filled(1, 2, 3, 4, 5)
          const app = yield* launch(Actor.layer(worker({ take, handle, drain: true })))
          if (isPaused) {
            yield* Effect.andThen(app.inside(Lifecycle.pause("jobs")), advance(5000))
            expect(handled).toEqual([1, 2])
          }
          const { endedAt, exit } = yield* app.stop
          expect([handled, endedAt]).toEqual([[1, 2, 3, 4, 5], isPaused ? 7000 : 3000])
          expect(entryOf(exit.value, "jobs").left ?? 0).toBe(0)
        }).pipe(quiet)
      )
    }

    it.effect("stops at once when its Queue is empty, even with interruptTake false", () =>
      Effect.gen(function* () {
        const jobs = worker({ take: yield* filled(), handle: slow().handle, drain: true, interruptTake: false })
        const { endedAt, exit } = yield* (yield* launch(Actor.layer(jobs))).stop
        expect([Exit.isSuccess(exit), endedAt]).toEqual([true, 0])
      }).pipe(quiet)
    )

    it.effect("handles what its own handlers add", () =>
      Effect.gen(function* () {
        const take = yield* filled(1)
        const { handle, handled } = slow()
        const follow = Effect.suspend(() => (handled.length < 3 ? Queue.offer(take, handled.length + 1) : Effect.void))
        const jobs = worker({ take, handle: (input) => Effect.andThen(handle(input), follow), drain: true })
        yield* (yield* launch(Actor.layer(jobs))).stop
        expect(handled).toEqual([1, 2, 3])
      }).pipe(quiet)
    )

    it.effect("handles all that a producer offered, which a group stops first", () =>
      Effect.gen(function* () {
        const take = yield* Queue.bounded(2)
        const { handle, handled } = slow()
        const producer = Actor.graceful("producer", (stopping) =>
          Effect.andThen(stopping, Queue.offerAll(take, [1, 2, 3, 4, 5, 6, 7]))
        )
        const app = yield* launch(
          Actor.layer(Actor.group("pipeline", [worker({ take, handle, drain: true }), producer]))
        )
        expect([(yield* app.stop).errors, handled]).toEqual([[], [1, 2, 3, 4, 5, 6, 7]])
      }).pipe(quiet)
    )

    it.effect("goes on until its Stream has ended, with what the Stream's operators hold", () =>
      Effect.gen(function* () {
        const queue = yield* filled(1, 2, 3)
        const { handle, handled } = slow()
        const take = Stream.fromQueue(queue).pipe(Stream.groupedWithin(10, "1 day"), Stream.flattenIterable)
        const producer = Actor.make("producer", Effect.ensuring(Effect.never, Effect.delay(Queue.end(queue), 500)))
        const app = yield* launch(Actor.layer(worker({ take, handle, drain: true }), producer))
        expect([(yield* app.stop).errors, handled]).toEqual([[], [1, 2, 3]])
      }).pipe(quiet)
    )

    it.effect("is forced when its grace is up, and the rest is left in its Queue", () =>
      Effect.gen(function* () {
        const take = yield* filled(1, 2, 3, 4, 5, 6, 7)
        const app = yield* launch(Actor.layer(worker({ take, handle: slow().handle, drain: true, grace: 1500 })))
        const { problems, report } = yield* app.stop
        expect([problems, entryOf(report, "jobs").left]).toEqual([["forced jobs"], 3])
      }).pipe(quiet)
    )
  })
}

describe("a Queue that still holds messages when the application ends", () => {
  const consumer = (name, take) => Actor.consumer(name, { take, handle: recorder().handle })

  it.effect("is logged once, however many workers take from it, and is in the Report", () => {
    const logs = captureLogs()
    return Effect.gen(function* () {
      const take = yield* filled(1, 2, 3, 4, 5)
      const { exit } = yield* (yield* launch(Actor.layer(consumer("first", take), consumer("second", take)))).stop
      expect(exit.value.members.map(({ left }) => left)).toEqual([3, 3])
      expect(logs.lines.filter(({ level }) => level === "Warn")).toMatchObject([
        { text: expect.stringContaining("3 messages") }
      ])
    }).pipe(Effect.provide(logs.layer))
  })

  it.effect("is counted with what was offered after its worker had stopped", () =>
    Effect.gen(function* () {
      const take = yield* filled()
      const application = Layer.provide(Actor.layer(consumer("jobs", take)), plain(Queue.offerAll(take, [1, 2])))
      expect(entryOf((yield* (yield* launch(application)).stop).report, "jobs").left).toBe(2)
    }).pipe(quiet)
  )

  it.effect("is counted though the Layer that owns it shuts it down", () =>
    Effect.gen(function* () {
      const take = yield* filled(1, 2, 3)
      const application = Layer.provide(Actor.layer(consumer("jobs", take)), plain(Queue.shutdown(take)))
      expect(entryOf((yield* (yield* launch(application)).stop).report, "jobs").left).toBe(2)
    }).pipe(quiet)
  )

  it.effect("is counted for a worker in a group, and for one that was never started", () =>
    Effect.gen(function* () {
      const idle = Actor.consumer("idle", { take: yield* filled(1), handle: () => Effect.void, autoStart: false })
      const group = Actor.group("group", [consumer("jobs", yield* filled(1, 2, 3))])
      const { report } = yield* (yield* launch(Actor.layer(idle, group))).stop
      expect([entryOf(report, "idle").left, entryOf(report, "group.jobs").left]).toEqual([1, 2])
    }).pipe(quiet)
  )
})
