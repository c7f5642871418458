import { describe, expect, it } from "@effect/vitest"
import * as Group from "effect-ensemble/Group"
import * as Throttle from "effect-ensemble/Throttle"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Latch from "effect/Latch"
import * as Logger from "effect/Logger"
import * as Metric from "effect/Metric"
import * as Redis from "effect/persistence/Redis"
import * as Scope from "effect/Scope"
import { hasRedis } from "../support/redis.ts"
import {
  admits,
  asked,
  frozenClock,
  hold,
  hourly,
  intercepted,
  replica,
  subscribed,
  until,
  useRedis
} from "./harness.ts"

const quota = (unit: string, limit: number) => ({ ...hourly(limit), unit })

const whichStart = (throttle: Throttle.Throttle<unknown>, ...calls: ReadonlyArray<Throttle.RunOptions>) =>
  Effect.forEach(calls, (call) => admits(throttle, call))

describe.runIf(hasRedis)("replicas of one RedisThrottle", () => {
  const connection = useRedis()
  const pair = Effect.fnUntraced(function* (name: string, options: Parameters<typeof replica>[2]) {
    const redis = yield* connection
    const a = yield* replica(redis, name, options)
    return { redis, a, b: yield* replica(redis, name, { ...options, maxWait: 0 }) }
  })

  describe("with units", () => {
    it.live("share each quota, and spend of none for a call that one refuses", () =>
      Effect.gen(function* () {
        const { a, b } = yield* pair("units", { rate: [quota("input", 100), quota("output", 10), hourly(4)] })
        yield* a.run(Effect.void, { costs: { input: 60, output: 10 } })
        const calls = [{ input: 40, output: 1 }, { input: 41 }, { input: 40 }, { input: 1 }, {}, {}, {}]
        const results = yield* whichStart(b, ...calls.map((costs) => ({ costs })))
        expect(results).toEqual([false, false, true, false, true, true, false])
      })
    )

    it.live("share a report, which keeps the estimate of a unit that it leaves out", () =>
      Effect.gen(function* () {
        const rate = [quota("input", 100), quota("output", 100), quota("images", 100)]
        const { a, b } = yield* pair("reports", { perKey: { rate } })
        const reports = Effect.forEach([{ output: 90 }, { output: 20, images: 70 }], Throttle.reportCost)
        yield* a.run(reports, { key: "k", costs: { input: 50, output: 50 } })
        yield* asked(a)
        const calls = [{ input: 51 }, { output: 81 }, { images: 31 }, { input: 50, output: 80, images: 30 }]
        const results = yield* whichStart(b, ...calls.map((costs) => ({ key: "k", costs })))
        expect(results).toEqual([false, false, false, true])
      })
    )

    it.live("store a quota under its escaped unit, whatever that is called", () =>
      Effect.gen(function* () {
        const units = ["calls", "cost", "slots", "a b=1", "constructor"]
        const { a, b, redis } = yield* pair("odd", { rate: units.map((unit) => quota(unit, 5)) })
        for (const unit of units) {
          yield* a.run(Effect.void, { costs: { [unit]: 3 } })
          expect(yield* whichStart(b, { costs: { [unit]: 3 } }, { costs: { [unit]: 2 } })).toEqual([false, true])
        }
        expect(yield* redis.send("HGET", "effect-ensemble:v1:{odd}:unit:a%0020b%003d1:3600000:amounts", "sum")).toBe(
          "5"
        )
      })
    )

    it.live("leave room in a quota for the call that is first in line", () =>
      Effect.gen(function* () {
        const { a, b } = yield* pair("room", { rate: quota("input", 10) })
        yield* a.run(Effect.void, { costs: { input: 5 } })
        const heavy = yield* hold(a, { costs: { input: 8 } })
        yield* asked(a)
        expect(yield* admits(b, { costs: { input: 1 } })).toBe(false)
        yield* Effect.andThen(Fiber.interrupt(heavy.fiber), asked(a))
        expect(yield* admits(b, { costs: { input: 1 } })).toBe(true)
      })
    )

    it.live("refuse an unknown unit, and a call without costs, with a defect", () =>
      Effect.gen(function* () {
        const { a } = yield* pair("unknown", { rate: quota("input", 10) })
        const defectOf = (options: Throttle.RunOptions) =>
          Effect.map(Effect.flip(Effect.sandbox(a.run(Effect.void, options))), Cause.pretty)
        expect(yield* defectOf({ costs: { imput: 1 } })).toContain('unknown unit "imput"')
        expect(yield* defectOf({})).toContain("costs")
      })
    )
  })

  describe("with limitsOf", () => {
    const limitsOf = (key: string) =>
      key === "open" ? undefined : key === "free" ? { concurrency: 1 } : { rate: quota("input", Number(key)) }

    it.live("share each key's own limits, though one request is about them all", () =>
      Effect.gen(function* () {
        const { a, b } = yield* pair("plans", { limitsOf })
        const call = (key: string) => ({ key, costs: { input: 2 } })
        const keys = ["free", "2", "4", "open"]
        for (const each of yield* Effect.forEach(keys, (key) => hold(a, call(key)))) yield* each.started
        expect(yield* whichStart(b, ...keys.map(call), call("4"))).toEqual([false, false, true, true, false])
      })
    )

    it.live("share a report that comes after the key was forgotten", () =>
      Effect.gen(function* () {
        const { a, b } = yield* pair("late", { limitsOf })
        const held = yield* Effect.scoped(Throttle.acquire(a, { key: "10", costs: { input: 10 } }))
        expect(yield* a.stats).toMatchObject({ keys: 0 })
        yield* Effect.andThen(held.reportCost({ input: 4 }), asked(a))
        const results = yield* whichStart(b, { key: "10", costs: { input: 7 } }, { key: "10", costs: { input: 6 } })
        expect(results).toEqual([false, true])
      })
    )
  })

  describe("with maxQueuePerKey", () => {
    it.live("turn away the overflow of a key that another holds, and no burst that can start", () =>
      Effect.gen(function* () {
        const { a, b } = yield* pair("bound", { perKey: { concurrency: 5 }, maxQueuePerKey: 1 })
        yield* (yield* hold(b, { key: "busy", weight: 5 })).started
        const busy = yield* Effect.forEach([1, 2], () => hold(a, { key: "busy" }))
        for (const call of yield* Effect.forEach([1, 2, 3], () => hold(a, { key: "idle" }))) yield* call.started
        expect(yield* Effect.flip(Fiber.join(busy[1].fiber))).toMatchObject({ reason: "QueueFull" })
        expect(yield* a.stats).toMatchObject({ queued: 1, running: 3 })
      })
    )

    for (const holder of ["itself", "another"]) {
      it.live(`turn it away at the first answer while other calls keep arriving, if ${holder} holds the key`, () =>
        Effect.gen(function* () {
          const redis = yield* connection
          const options = { perKey: { concurrency: 1 }, maxQueuePerKey: 1 }
          let arrivals = 0
          const arrive: Effect.Effect<unknown> = Effect.suspend(() =>
            arrivals-- > 0 ? Effect.forkDetach(a.run(Effect.void), { startImmediately: true }) : Effect.void
          )
          const a = yield* Effect.provide(replica(intercepted(redis, Effect.tap(arrive)), holder, options), frozenClock)
          yield* (yield* hold(holder === "itself" ? a : yield* replica(redis, holder, options), { key: "k" })).started
          yield* asked(a)
          arrivals = 50
          yield* hold(a, { key: "k" })
          expect(yield* Effect.flip(a.run(Effect.void, { key: "k" }))).toMatchObject({ reason: "QueueFull" })
          expect(arrivals).toBeGreaterThan(45)
        })
      )
    }
  })

  describe("with acquire", () => {
    it.live("share a slot that is held until a Scope closes", () =>
      Effect.gen(function* () {
        const { a, b } = yield* pair("held", { concurrency: 1 })
        const scope = yield* Scope.make()
        const { lost } = yield* Scope.provide(Throttle.acquire(a), scope)
        const watching = yield* Effect.forkChild(lost)
        expect(yield* admits(b)).toBe(false)
        yield* Effect.andThen(Scope.close(scope, Exit.void), asked(a))
        expect([yield* admits(b), watching.pollUnsafe()]).toEqual([true, undefined])
      })
    )

    it.live("give a defect to a fiber that waits for the slot which it holds itself", () =>
      Effect.gen(function* () {
        const { a } = yield* pair("own", { concurrency: 1 })
        yield* Throttle.acquire(a)
        for (const wait of [a.run(Effect.void), Effect.asVoid(Throttle.acquire(a))]) {
          const exit = yield* Effect.exit(wait)
          expect(Exit.isFailure(exit) && Cause.pretty(exit.cause)).toContain("Deadlock")
        }
      })
    )

    it.live("fail `lost` once Redis has given the slot to another", () =>
      Effect.gen(function* () {
        const { a, b, redis } = yield* pair("lost", { concurrency: 1 })
        const { lost } = yield* Throttle.acquire(a)
        yield* Effect.andThen(asked(a), redis.send("DEL", "effect-ensemble:v1:{lost}:slots"))
        yield* Effect.andThen(Throttle.acquire(b), asked(a))
        expect(yield* Effect.flip(lost)).toBeInstanceOf(Redis.RedisError)
        expect(yield* a.stats).toMatchObject({ running: 0 })
      })
    )
  })

  describe("with resume", () => {
    for (const key of [undefined, "k"]) {
      it.live(`end the pause of ${key ?? "all"} for the one that began it, and wake it`, () =>
        Effect.gen(function* () {
          const redis = yield* connection
          const name = `resume-${key}`
          const a = yield* Effect.provide(replica(redis, name), frozenClock)
          yield* Effect.andThen(subscribed(redis, name), a.pause("1 hour", key))
          const waiter = yield* hold(a, { key })
          yield* asked(a)
          expect(waiter.hasStarted()).toBe(false)
          yield* Effect.andThen(Throttle.resume(yield* replica(redis, name), key), waiter.started)
        })
      )
    }

    it.live("leave the other pause alone, and one that follows", () =>
      Effect.gen(function* () {
        const { a, b } = yield* pair("apart", {})
        yield* Effect.all([a.pause("1 hour"), a.pause("1 hour", "k"), Throttle.resume(a, "k")])
        expect(yield* whichStart(b, { key: "k" })).toEqual([false])
        yield* Effect.all([a.pause("1 hour", "k"), Throttle.resume(a)])
        expect(yield* whichStart(b, { key: "k" }, {})).toEqual([false, true])
        const inOneRequest = [Throttle.resume(a, "k"), a.pause("1 hour", "k"), a.pause("1 hour"), Throttle.resume(a)]
        yield* Effect.all(inOneRequest, { concurrency: "unbounded" })
        expect(yield* whichStart(b, { key: "k" }, {})).toEqual([false, true])
      })
    )

    it.live("end a pause when Redis is back, if that came during a request that failed", () =>
      Effect.gen(function* () {
        const { b, redis } = yield* pair("kept", {})
        const answer = yield* Latch.make()
        let sent = 0
        const down = Effect.andThen(answer.await, Effect.fail(new Redis.RedisError({ cause: "down" })))
        const a = yield* replica(
          intercepted(redis, (send) => (++sent === 1 ? down : send)),
          "kept"
        )
        yield* Effect.all([
          b.pause("1 hour"),
          Effect.forkChild(a.pause("1 hour")),
          until(Effect.sync(() => sent === 1))
        ])
        const resuming = yield* Effect.forkChild(Throttle.resume(a), { startImmediately: true })
        yield* Effect.andThen(answer.open, Fiber.join(resuming))
        expect(yield* admits(b)).toBe(true)
      }).pipe(Effect.provide(Logger.layer([])))
    )
  })

  it.live("each have metrics under the throttle's name, which count the calls that Redis has failed", () =>
    Effect.gen(function* () {
      let cut = false
      const down = Effect.fail(new Redis.RedisError({ cause: "down" }))
      const flaky = intercepted(yield* connection, (send) => Effect.suspend(() => (cut ? down : send)))
      const throttle = yield* replica(flaky, "measured", { concurrency: 3 })
      yield* (yield* hold(throttle)).started
      cut = true
      yield* Effect.flip(throttle.run(Effect.void))
      const stateOf = (name: string, reason?: string) =>
        Effect.map(
          Metric.snapshot,
          (all) =>
            all.find(
              ({ attributes, id }) =>
                id === `ensemble_throttle_${name}` &&
                attributes?.throttle === "measured" &&
                attributes.reason === reason
            )?.state
        )
      expect(yield* stateOf("running")).toMatchObject({ value: 1 })
      expect(yield* stateOf("concurrency_limit")).toMatchObject({ value: 3 })
      expect(yield* stateOf("refusals_total", "RedisError")).toMatchObject({ count: 1 })
    }).pipe(Effect.provideService(Metric.MetricRegistry, new Map()), Effect.provide(Logger.layer([])))
  )

  it.live("spend nothing on a task that has overtaken and waits for its place in a Group", () =>
    Effect.gen(function* () {
      const { a, b } = yield* pair("overtake", { perKey: { rate: hourly(4) } })
      yield* b.pause("1 hour", "slow")
      const finish = yield* Latch.make()
      const started: Array<string> = []
      const fetch = (host: string) =>
        Effect.andThen(
          Effect.sync(() => started.push(host)),
          finish.await
        )
      const options = { concurrency: 2, overtake: true, throttle: a, task: (key: string) => ({ key }) }
      const group = yield* Effect.forkChild(Group.forEach(["slow", "slow", "slow", "fast"], fetch, options))
      yield* until(Effect.sync(() => started.length === 1))
      yield* Effect.all([Throttle.resume(b, "slow"), until(Effect.sync(() => started.length === 2)), asked(a)])
      expect([started, (yield* a.stats).running]).toEqual([["fast", "slow"], 2])
      yield* Effect.andThen(finish.open, Fiber.join(group))
      yield* asked(a)
      expect(yield* whichStart(b, { key: "slow" }, { key: "slow" })).toEqual([true, false])
    })
  )
})
