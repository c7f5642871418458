import { describe, expect, it } from "@effect/vitest"
import * as Throttle from "effect-ensemble/Throttle"
import * as Effect from "effect/Effect"
import { hasRedis } from "../support/redis.ts"
import { admits, asked, frozenClock, hold, hourly, replica, subscribed, until, useRedis } from "./harness.ts"
import { releasedProcess } from "./released/process.ts"

const perHour = (limit: number, counts: "cost" | "calls" = "cost") => ({ limit, per: 3_600_000, counts })

describe.runIf(hasRedis)("a RedisThrottle beside a process of the release f98787b", () => {
  const connection = useRedis()

  it.live("shares its slots, in all and by key", () =>
    Effect.gen(function* () {
      const redis = yield* connection
      const old = releasedProcess(redis, "slots", { concurrency: 3 }, { concurrency: 1 })
      const limitsOf = () => ({ concurrency: 1 })
      const throttle = yield* replica(redis, "slots", { concurrency: 3, limitsOf, maxWait: 0 })
      yield* (yield* hold(throttle, { key: "new" })).started
      expect([yield* old.start("new"), yield* old.start("old")]).toEqual([false, true])
      expect([yield* admits(throttle, { key: "old" }), yield* admits(throttle, { weight: 2 })]).toEqual([false, false])
      yield* old.end("old")
      yield* (yield* hold(throttle, { key: "old" })).started
      expect([yield* old.start(), yield* old.start()]).toEqual([true, false])
    })
  )

  it.live("shares the rates that both know, with reported costs, and keeps those with a unit apart", () =>
    Effect.gen(function* () {
      const redis = yield* connection
      const old = releasedProcess(redis, "rates", { rates: [perHour(10)] }, { rates: [perHour(2, "calls")] })
      const rate = [hourly(10), { ...hourly(100), unit: "cost" }]
      const throttle = yield* replica(redis, "rates", { rate, perKey: { rate: perHour(2, "calls") }, maxWait: 0 })
      yield* throttle.run(Throttle.reportCost(4), { key: "k", cost: 9, costs: { cost: 100 } })
      yield* asked(throttle)
      expect([yield* old.start(undefined, 7), yield* old.start("k", 3), yield* old.start("k", 0)]).toEqual([
        false,
        true,
        false
      ])
      const calls = [{ key: "k", cost: 0 }, { cost: 4 }, { cost: 3 }]
      const results = yield* Effect.forEach(calls, (call) => admits(throttle, { ...call, costs: {} }))
      expect(results).toEqual([false, false, true])
    })
  )

  it.live("shares pauses, and ends the stored ones with resume", () =>
    Effect.gen(function* () {
      const redis = yield* connection
      const old = releasedProcess(redis, "pauses", {})
      const throttle = yield* replica(redis, "pauses", { maxWait: 0 })
      yield* Effect.andThen(old.pause(60_000, "old"), throttle.pause("1 hour", "new"))
      expect([yield* admits(throttle, { key: "old" }), yield* old.start("new")]).toEqual([false, false])
      yield* Effect.andThen(Throttle.resume(throttle, "old"), Throttle.resume(throttle, "new"))
      expect([yield* admits(throttle, { key: "old" }), yield* old.start("new")]).toEqual([true, true])
    })
  )

  it.live("takes turns with it in the line, and is woken by it", () =>
    Effect.gen(function* () {
      const redis = yield* connection
      const old = releasedProcess(redis, "line", { concurrency: 1 })
      const options = { concurrency: 1, rate: { ...hourly(100), unit: "input" } }
      const throttle = yield* Effect.provide(replica(redis, "line", options), frozenClock)
      yield* Effect.andThen(subscribed(redis, "line"), old.start())
      const waiter = yield* hold(throttle, { costs: { input: 5 } })
      yield* asked(throttle)
      expect(yield* redis.send("HVALS", "effect-ensemble:v1:{line}:line")).toEqual([
        expect.stringMatching(/ unit:input=5$/)
      ])
      expect(yield* old.start()).toBe(false)
      yield* Effect.andThen(old.end(), waiter.started)

      expect(yield* old.start()).toBe(false)
      yield* waiter.end
      const next = yield* hold(throttle, { costs: {} })
      yield* asked(throttle)
      expect([next.hasStarted(), yield* old.start()]).toEqual([false, true])
    })
  )

  it.live("is not starved by it when the new limit is lower", () =>
    Effect.gen(function* () {
      const redis = yield* connection
      const old = releasedProcess(redis, "lowered", { concurrency: 10 })
      yield* Effect.replicateEffect(old.start(), 10)
      const throttle = yield* replica(redis, "lowered", { concurrency: 2 })
      const waiter = yield* hold(throttle)
      // It ends one call, and then starts as many as it may.
      const churn = Effect.andThen(old.end(), Effect.repeat(old.start(), { while: Boolean }))
      yield* until(Effect.map(churn, waiter.hasStarted))
    })
  )

  it.live("does not starve it when the new limit is higher", () =>
    Effect.gen(function* () {
      const redis = yield* connection
      const old = releasedProcess(redis, "raised", { concurrency: 1 })
      const throttle = yield* replica(redis, "raised", { concurrency: 4 })
      const started = yield* hold(throttle)
      yield* started.started
      for (let caller = 0; caller < 8; caller++) {
        yield* Effect.forkChild(Effect.forever(throttle.run(Effect.sleep(20 + caller * 7))))
      }
      yield* Effect.andThen(asked(throttle), started.end)
      yield* until(old.start())
    })
  )
})
