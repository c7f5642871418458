import { describe, expect, it } from "@effect/vitest"
import { Deferred, Effect, Logger, Schedule, Stream } from "effect"
import * as Group from "effect-ensemble/Group"
import * as Throttle from "effect-ensemble/Throttle"
import { captureLogs } from "../support/logs.ts"
import { finish, gauge, range, reasons, succeed } from "./support.ts"

type Forking = Effect.Effect<unknown, never, Group.Member<never>>

const forkMany = <E, R>(count: number, work: Effect.Effect<unknown, E, R>, throttle?: Throttle.Throttle) =>
  Effect.forEach(range(count), () => Group.fork(work, { throttle }))

describe("a limit holds", () => {
  it.effect("for throttled tasks that fork the next and work on", () =>
    Effect.gen(function* () {
      const throttle = yield* Throttle.make({ concurrency: 2 })
      const calls = gauge()
      const page = (n: number): Forking => {
        const next = Effect.suspend(() => (n < 40 ? page(n + 1) : Effect.void))
        return Group.fork(calls.track(Effect.all([Effect.sleep(1), next, Effect.sleep(120)])), { throttle })
      }
      yield* succeed(Group.run(page(1)))
      expect(calls).toMatchObject({ entered: 40, peak: 2 })
    })
  )

  it.effect.each(["group", "throttle"])("of a %s, for tasks that give up on a slow shared one", (limit) =>
    Effect.gen(function* () {
      const throttle = limit === "throttle" ? yield* Throttle.make({ concurrency: 4 }) : undefined
      const working = gauge()
      const body = Effect.gen(function* () {
        const shared = yield* Group.fork(working.track(Effect.sleep(400)), { throttle, middleware: Effect.delay(1) })
        const fallBack = Effect.andThen(Effect.timeoutOption(shared.join, 20), working.track(Effect.sleep(20)))
        yield* forkMany(200, fallBack, throttle)
      })
      yield* succeed(Group.run(body, { concurrency: throttle ? "unbounded" : 4 }))
      expect(working).toMatchObject({ entered: 201, peak: 4 })
    })
  )

  it.effect("for a call that joins several of its forks at once", () =>
    Effect.gen(function* () {
      const throttle = yield* Throttle.make({ concurrency: 1 })
      const calls = gauge()
      const parent = Effect.gen(function* () {
        const tasks = [
          yield* Group.fork(Effect.sleep(2)),
          ...(yield* forkMany(3, calls.track(Effect.sleep(7)), throttle))
        ]
        yield* Effect.forEach(tasks, (task) => task.await, { concurrency: "unbounded" })
      })
      const { at } = yield* succeed(Group.run(Group.fork(parent, { throttle })))
      expect([at, calls.peak]).toEqual([21, 1])
    })
  )

  it.effect.each(["group", "throttle"])("of a %s gives way by one, when only a joiner can end its fork", (limit) =>
    Effect.gen(function* () {
      const throttle = limit === "throttle" ? yield* Throttle.make({ concurrency: 3 }) : undefined
      const working = gauge()
      const impatient = Effect.gen(function* () {
        const endless = yield* Group.fork(working.track(Effect.never), { throttle })
        yield* Effect.timeoutOption(endless.join, 10)
        yield* working.track(Effect.sleep(5))
        yield* endless.cancel
      })
      yield* succeed(Group.run(forkMany(100, impatient, throttle), { concurrency: throttle ? "unbounded" : 3 }))
      expect(working.peak).toBe(4)
    })
  )

  it.effect.each(["group", "throttle"])(
    "of a %s gives way by one for a fallback that is joined before the cancel",
    (limit) =>
      Effect.gen(function* () {
        const throttle = limit === "throttle" ? yield* Throttle.make({ concurrency: 3 }) : undefined
        const working = gauge()
        const impatient = Effect.gen(function* () {
          const endless = yield* Group.fork(working.track(Effect.never), { throttle })
          yield* Effect.timeoutOption(endless.join, 10)
          yield* Effect.timeoutOption(endless.join, 10)
          const fallback = yield* Group.fork(working.track(Effect.sleep(5)), { throttle })
          yield* fallback.join
          yield* working.track(Effect.sleep(5))
          yield* endless.cancel
        })
        const { at } = yield* succeed(
          Group.run(forkMany(20, impatient, throttle), { concurrency: throttle ? "unbounded" : 3 })
        )
        expect(working.peak).toBe(4)
        expect(at).toBeLessThan(1000)
      })
  )
})

describe("a program without a circle ends", () => {
  it.effect.each(["group", "throttle"])(
    "when a task gives up on its fork and leaves it to its joiner, in a %s",
    (limit) =>
      Effect.gen(function* () {
        const throttle = limit === "throttle" ? yield* Throttle.make({ concurrency: 1 }) : undefined
        const impatient = Effect.tap(Group.fork(Effect.never, { throttle }), (task) =>
          Effect.timeoutOption(task.join, 10)
        )
        const outer = Effect.gen(function* () {
          const endless = yield* (yield* Group.fork(impatient, { throttle })).join
          yield* endless.cancel
        })
        const group = Group.run(Group.fork(outer, { throttle }), { concurrency: throttle ? "unbounded" : 1 })
        const { at } = yield* succeed(Effect.provide(group, Logger.layer([])))
        expect(at).toBe(throttle ? 10 : 60_010)
      })
  )

  it.effect("when throttled tasks join one that has to retry", () =>
    Effect.gen(function* () {
      const throttle = yield* Throttle.make({ concurrency: 2 })
      let attempts = 0
      const login = Effect.flatMap(Effect.sleep(5), () => (++attempts < 2 ? Effect.fail("503") : Effect.void))
      const body = Effect.flatMap(Group.fork(login, { throttle, retry: Schedule.recurs(3) }), (token) =>
        forkMany(3, Effect.andThen(token.join, Effect.sleep(5)), throttle)
      )
      expect((yield* succeed(Group.run(body))).at).toBeLessThan(100)
    })
  )

  it.effect.each([149, 150, 151, 290, 300, 301])(
    "in a tree with throttle, timeout and retry, and a step of %d ms",
    (slow) =>
      Effect.gen(function* () {
        const throttle = yield* Throttle.make({ concurrency: 2 })
        const sub = <R>(work: Effect.Effect<void, never, R>) =>
          Effect.flatMap(Group.fork(work, { throttle }), (task) => task.join)
        let steps = 0
        const job = sub(
          Effect.andThen(
            Effect.suspend(() => Effect.sleep(steps++ < 2 ? slow : 1)),
            sub(Effect.sleep(1))
          )
        )
        const body = Effect.forEach(range(4), () =>
          Group.fork(job, { throttle, timeout: 150, retry: Schedule.recurs(5) })
        )
        expect((yield* succeed(Group.run(body, { concurrency: 4 }))).at).toBeLessThan(1000)
      })
  )

  it.effect("when a joiner keeps a slot that a task which it does not join needs", () =>
    Effect.gen(function* () {
      const opened = yield* Deferred.make<void>()
      const body = Effect.gen(function* () {
        const waiter = yield* Group.fork(Deferred.await(opened))
        yield* Group.fork(Effect.timeout(waiter.join, "1 hour"))
        yield* Group.fork(Deferred.succeed(opened, undefined))
      })
      expect((yield* succeed(Group.run(body, { concurrency: 2 }))).at).toBe(1000)
    })
  )

  it.effect("with a warning, when a call waits for its fork through a Deferred", () =>
    Effect.gen(function* () {
      const logs = captureLogs()
      const throttle = yield* Throttle.make({ concurrency: 1 })
      const done = yield* Deferred.make<void>()
      const parent = Effect.andThen(Group.fork(Deferred.succeed(done, undefined), { throttle }), Deferred.await(done))
      const { at } = yield* succeed(Effect.provide(Group.run(Group.fork(parent, { throttle })), logs.layer))
      expect(at).toBe(60_000)
      expect(logs.text()).toContain("over the throttle's limit")
    })
  )

  it.live("when the reader of outcomes forks and joins on another fiber", () =>
    Effect.gen(function* () {
      const group = yield* Group.make<void, never>({ concurrency: 4, maxQueue: 8 })
      let read = 0
      const follow = Effect.gen(function* () {
        if (++read === 201) yield* group.seal
        if (read > 5) return
        const tasks = yield* Effect.forEach(range(40), () => group.fork(Effect.yieldNow))
        yield* tasks[39].join
      })
      yield* group.fork(Effect.void)
      yield* Stream.runForEach(group.outcomes, () => Effect.timeout(follow, "1 minute"))
      expect(read).toBe(201)
    })
  )
})

describe("a circle ends at once, in a defect that names", () => {
  const defectIn = <R>(program: Effect.Effect<unknown, unknown, R>) =>
    Effect.map(finish(program), ({ at, exit }) => `${at} ${reasons(exit)[0]?.died?.message}`)

  it.effect("tasks that join each other", () =>
    Effect.gen(function* () {
      const body = Effect.gen(function* () {
        const later = Effect.flatMap(Effect.sleep(5), (): Effect.Effect<void> => b.join)
        const a = yield* Group.fork(later, { name: "a" })
        const b: Group.Task<void> = yield* Group.fork(a.join, { name: "b" })
      })
      expect(yield* defectIn(Group.run(body))).toMatch(/^5 Deadlock: .*b -> a -> b\. Remove one of these waits/)
    })
  )

  it.effect("the orderKey that a task holds while it joins a fork with the same", () =>
    Effect.gen(function* () {
      const parent = Effect.flatMap(Group.fork(Effect.void, { orderKey: "k" }), (task) => task.join)
      expect(yield* defectIn(Group.run(Group.fork(parent, { orderKey: "k" })))).toMatch(/^0 Deadlock: .*orderKey "k"/)
    })
  )

  it.effect("the keys of calls that each nest a call with the other's", () =>
    Effect.gen(function* () {
      const throttle = yield* Throttle.make({ perKey: { concurrency: 1 } })
      const visit = (from: string, to: string) =>
        throttle.run(Effect.andThen(Effect.sleep(5), throttle.run(Effect.void, { key: to })), { key: from })
      const message = yield* defectIn(Effect.all([visit("a", "b"), visit("b", "a")], { concurrency: 2 }))
      expect(message).toMatch(/^5 Deadlock: (?=.*key "a")(?=.*key "b").*maxWait/)
    })
  )
})
