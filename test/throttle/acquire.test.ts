import { expect, it } from "@effect/vitest"
import * as Group from "effect-ensemble/Group"
import * as Throttle from "effect-ensemble/Throttle"
import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Scheduler from "effect/Scheduler"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { advance, defectOf, fork, liveBytes, perSecond, setup, times } from "./harness.ts"

const idle = { running: 0, queued: 0, slots: 0 }

it.effect("holds its slots for as long as a stream is read, and reports to its own call", () =>
  Effect.gen(function* () {
    const { call, starts, throttle } = yield* setup({ concurrency: 2, rate: { ...perSecond(10), unit: "output" } })
    const reply = Stream.unwrap(
      Effect.map(Throttle.acquire(throttle, { weight: 2, costs: { output: 10 } }), (hold) =>
        Stream.tap(Stream.make(1, 2, 3), (output) => Effect.delay(hold.reportCost({ output }), 100))
      )
    )
    yield* fork(Stream.runDrain(reply))
    yield* call("fits", { costs: { output: 7 } })
    yield* call("waits", { costs: { output: 1 } })
    yield* advance("2 seconds")
    expect(starts).toEqual({ fits: 300, waits: 1000 })
  })
)

it.effect("lends nothing to what follows in its Scope, and has freed its slots when the Scope has closed", () =>
  Effect.gen(function* () {
    const throttle = yield* Throttle.make({ concurrency: 1, maxQueue: 0 })
    const hold = yield* Effect.scoped(
      Effect.tap(Throttle.acquire(throttle), () =>
        Effect.gen(function* () {
          expect((yield* Effect.flip(throttle.run(Effect.void))).reason).toBe("QueueFull")
          expect((yield* Effect.flip(Throttle.acquire(throttle))).reason).toBe("QueueFull")
        })
      )
    )
    expect(yield* throttle.stats).toMatchObject(idle)
    const lost = yield* fork(hold.lost)
    yield* advance("1 hour")
    expect(lost.pollUnsafe()).toBeUndefined()
  })
)

it.effect("a fiber that waits for the slots that it holds itself gets a defect, and does not hang", () =>
  Effect.gen(function* () {
    const throttle = yield* Throttle.make({ concurrency: 1 })
    const waits = [throttle.run(Effect.void), Effect.asVoid(Throttle.acquire(throttle))]
    for (const more of [...waits, ...waits.map((wait) => Effect.scoped(wait))]) {
      const stuck = Effect.scoped(Effect.andThen(Throttle.acquire(throttle), more))
      expect(yield* defectOf(stuck)).toContain("Deadlock")
      expect(yield* defectOf(Group.run(Effect.flatMap(Group.fork(stuck), (task) => task.join)))).toContain("Deadlock")
      expect(yield* defectOf(Group.forEach([1], () => stuck, { concurrency: 1 }))).toContain("Deadlock")
      expect(yield* defectOf((yield* Throttle.make()).run(stuck))).toContain("Deadlock")
      expect(yield* throttle.stats).toMatchObject(idle)
    }
  })
)

it.effect("so does a fiber that waits for a Group's task which needs them", () =>
  Effect.gen(function* () {
    const throttle = yield* Throttle.make({ concurrency: 1 })
    const hold = Throttle.acquire(throttle)
    const forked = Group.fork(Effect.void, { throttle })
    const joined = Effect.flatMap(forked, (task) => task.join)
    for (const stuck of [
      Effect.andThen(
        hold,
        Group.forEach([1], () => Effect.void, { concurrency: 1, throttle })
      ),
      Effect.andThen(
        hold,
        Group.forEach([1], () => throttle.run(Effect.void), { concurrency: 1 })
      ),
      Effect.andThen(hold, Group.run(forked)),
      Effect.andThen(hold, Group.run(joined)),
      Group.run(Effect.andThen(hold, joined))
    ]) {
      expect(yield* defectOf(Effect.scoped(Effect.asVoid(stuck)))).toContain("Deadlock")
      expect(yield* throttle.stats).toMatchObject(idle)
    }
    const cancelled = Group.run(Effect.flatMap(forked, (task) => task.cancel))
    yield* Effect.scoped(Effect.andThen(hold, cancelled))
  })
)

it.effect("tasks that join each other go on in the slot that a hold leaves them", () =>
  Effect.gen(function* () {
    const throttle = yield* Throttle.make({ concurrency: 2 })
    yield* Throttle.acquire(throttle)
    const parent = Effect.gen(function* () {
      yield* Group.fork(Effect.void, { throttle })
      return yield* (yield* Group.fork(Effect.succeed(1), { throttle, key: "other" })).join
    })
    const all = Effect.forEach([1, 2, 3], () => Group.fork(parent, { throttle }))
    const joined = Effect.flatMap(all, (tasks) => Effect.forEach(tasks, (task) => task.join))
    expect(yield* Group.run(joined, { concurrency: 2 })).toEqual([1, 1, 1])
  })
)

it.effect("two fibers that each hold the key that the other wants: one gets a defect, and the other goes on", () =>
  Effect.gen(function* () {
    const throttle = yield* Throttle.make({ perKey: { concurrency: 1 } })
    const both = (first: string, second: string) =>
      Effect.all([
        Throttle.acquire(throttle, { key: first }),
        Effect.sleep(10),
        Throttle.acquire(throttle, { key: second })
      ])
    const fibers = [
      yield* fork(defectOf(Effect.scoped(both("a", "b")))),
      yield* fork(defectOf(Effect.scoped(both("b", "a"))))
    ]
    yield* advance(10)
    expect((yield* Fiber.joinAll(fibers)).toSorted()).toEqual([expect.stringContaining("Deadlock"), "no defect"])
  })
)

it.effect("it is no deadlock if another fiber waits, or if the hold has a Scope that another fiber closes", () =>
  Effect.gen(function* () {
    const { call, starts, throttle } = yield* setup({ concurrency: 1 })
    const dispatch = Effect.gen(function* () {
      const scope = yield* Scope.make()
      yield* Scope.provide(Throttle.acquire(throttle), scope)
      yield* Effect.forkDetach(Effect.delay(Scope.close(scope, Exit.void), "1 minute"))
    })
    const dispatcher = yield* fork(Effect.andThen(dispatch, dispatch))
    yield* advance("2 minutes")
    yield* Fiber.join(dispatcher)
    yield* Effect.scoped(Effect.all([Throttle.acquire(throttle), call("forked"), advance("1 minute")]))
    yield* advance(0)
    expect(starts).toEqual({ forked: 180_000 })
  })
)

it.effect("inside a call it borrows that call's slot, and keeps it when the call has ended", () =>
  Effect.gen(function* () {
    const throttle = yield* Throttle.make({ concurrency: 1 })
    yield* throttle.run(Throttle.acquire(throttle))
    expect(yield* throttle.stats).toMatchObject({ running: 1, slots: 1 })
  })
)

it.effect("a Group's tasks share it", () =>
  Effect.gen(function* () {
    const throttle = yield* Throttle.make({ concurrency: 2 })
    const task = () =>
      Effect.scoped(Effect.andThen(Throttle.acquire(throttle), Effect.delay(Clock.currentTimeMillis, 100)))
    const group = yield* fork(Group.forEach(times(4), task, { concurrency: 4 }))
    yield* advance(200)
    expect(yield* Fiber.join(group)).toEqual([100, 100, 200, 200])
  })
)

it.effect("one that waits leaves the queue when it is interrupted or its Scope closes, having spent nothing", () =>
  Effect.gen(function* () {
    const { call, starts, throttle } = yield* setup({ rate: perSecond(1) })
    yield* throttle.pause(100)
    const scope = yield* Scope.make()
    const acquire = Scope.provide(Throttle.acquire(throttle), scope)
    const [interrupted, closed] = [yield* fork(acquire), yield* fork(acquire)]
    yield* Fiber.interrupt(interrupted)
    expect((yield* throttle.stats).queued).toBe(1)
    yield* Scope.close(scope, Exit.void)
    expect(Exit.hasInterrupts(yield* Fiber.await(closed))).toBe(true)
    yield* advance(100)
    expect(Exit.hasInterrupts(yield* Fiber.await(yield* fork(acquire)))).toBe(true)
    yield* call("next")
    expect(starts).toEqual({ next: 100 })
  })
)

it.effect("leaks no slot, wherever it is interrupted", () =>
  Effect.gen(function* () {
    const throttle = yield* Throttle.make({ concurrency: 1 })
    for (const ops of [3, 4, 5, 7]) {
      for (const turns of times(25)) {
        const user = Effect.scoped(Effect.andThen(Throttle.acquire(throttle), Effect.never))
        const fiber = yield* fork(Effect.provideService(user, Scheduler.MaxOpsBeforeYield, ops))
        for (const _ of times(turns)) yield* Effect.yieldNow
        yield* Fiber.interrupt(fiber)
        expect(yield* throttle.stats).toMatchObject(idle)
      }
    }
  })
)

it.effect("refusals leave nothing in a Scope that lives on", () =>
  Effect.gen(function* () {
    const throttle = yield* Throttle.make({ concurrency: 1, maxQueue: 0 })
    yield* Throttle.acquire(throttle)
    const before = liveBytes()
    for (const _ of times(5000)) yield* Effect.flip(Throttle.acquire(throttle))
    expect(liveBytes() - before).toBeLessThan(2_000_000)
  })
)

it.effect("an adaptive limit sees how the Scope closed, and the caller keeps its own error", () =>
  Effect.gen(function* () {
    const throttle = yield* Throttle.make({
      concurrency: 10,
      adaptive: { max: 10, isOverload: (error) => error === 503 }
    })
    for (const status of [404, 503]) {
      const failing = Effect.scoped(Effect.andThen(Throttle.acquire(throttle), Effect.fail(status)))
      expect(yield* Effect.exit(failing)).toEqual(Exit.fail(status))
    }
    expect((yield* throttle.stats).concurrency).toBe(9)
  })
)

it.effect("`lost` fails with the error with which the throttle ends the call", () =>
  Effect.gen(function* () {
    const local = yield* Throttle.make()
    const lease = yield* Deferred.make<never, "expired">()
    const leased: Throttle.Throttle<"expired"> = {
      ...local,
      run: (effect, options) => local.run(Effect.raceFirst(effect, Deferred.await(lease)), options)
    }
    const hold = yield* Throttle.acquire(leased)
    yield* Deferred.fail(lease, "expired")
    expect(yield* Effect.flip(hold.lost)).toBe("expired")
  })
)

it.effect("a bad argument is a defect that names it", () =>
  Effect.gen(function* () {
    const throttle = yield* Throttle.make({ concurrency: 1 })
    expect(yield* defectOf(Throttle.acquire(throttle, { cost: -1 }))).toContain("Throttle.acquire: cost is -1")
    expect(yield* defectOf(Throttle.acquire(throttle, { weight: 2 }))).toContain("weight is 2, expected at most 1")
    expect(yield* defectOf(Throttle.acquire(undefined as never))).toContain("throttle is undefined")
  })
)
