import { describe, expect, it } from "@effect/vitest"
import * as Throttle from "effect-ensemble/Throttle"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Scheduler from "effect/Scheduler"
import { advance, defectOf, perSecond, setup, times } from "./harness.ts"

describe("limitsOf", () => {
  it.effect("gives each key its own limits, and is asked again only once the key was forgotten", () =>
    Effect.gen(function* () {
      const asked: Array<string> = []
      const plans: Record<string, Throttle.Limits> = { free: { concurrency: 1 }, 7: { rate: perSecond(2) } }
      const { call, starts } = yield* setup({ limitsOf: (key) => (asked.push(key), plans[key]) })
      for (const key of ["free", 7, "other", undefined]) {
        for (const index of times(3)) yield* call(`${key}`.concat(`${index}`), { key, lasts: 100 })
      }
      plans.free = { concurrency: 2 }
      yield* advance("3 seconds")
      expect(
        Object.entries(starts)
          .filter(([, at]) => at > 0)
          .toSorted(([one], [other]) => one.localeCompare(other))
      ).toEqual([
        ["72", 1000],
        ["free1", 100],
        ["free2", 200]
      ])
      yield* call("x", { key: "free", lasts: 100 })
      yield* call("y", { key: "free", lasts: 100 })
      expect(starts).toMatchObject({ x: 3000, y: 3000 })
      expect(asked).toEqual(["free", "7", "other", "free"])
    })
  )

  it.effect("lets keys have units that others lack, and still finds a misspelt one", () =>
    Effect.gen(function* () {
      const { call, run, starts } = yield* setup({
        rate: { ...perSecond(100), unit: "input" },
        limitsOf: (key) => (key === "free" ? { rate: { ...perSecond(5), unit: "output" } } : undefined)
      })
      const costs = { input: 1, output: 5 }
      yield* run("paid1", Throttle.reportCost({ output: 50 }), { key: "paid", costs })
      for (const label of ["paid2", "free1", "free2"]) yield* call(label, { key: label.slice(0, 4), costs })
      yield* advance("1 second")
      expect(starts).toEqual({ paid1: 0, paid2: 0, free1: 0, free2: 1000 })
      const misspelt = run("never", Effect.void, { key: "free", costs: { input: 1, outptu: 5 } })
      expect(yield* defectOf(misspelt)).toContain('unknown unit "outptu", expected one of input, output')
    })
  )

  it.effect("a nested call borrows the one slot of its key", () =>
    Effect.gen(function* () {
      const { run, starts } = yield* setup({ limitsOf: () => ({ concurrency: 1 }) })
      yield* run("outer", run("inner", Effect.void, { key: "a" }), { key: "a" })
      expect(starts).toEqual({ outer: 0, inner: 0 })
    })
  )

  it.effect("a bad answer is a defect of that call alone", () =>
    Effect.gen(function* () {
      const answers: Record<string, () => unknown> = {
        "limitsOf.concurrency is 0": () => ({ concurrency: 0 }),
        'unknown option "limitsOf.maxQueue"': () => ({ maxQueue: 1 }),
        "the result of limitsOf is an Effect": () => Effect.succeed({}),
        "the result of limitsOf is an object": async () => ({}),
        "the result of limitsOf is 4": () => 4,
        "weight is 2, expected at most 1, the limitsOf.concurrency": () => ({ concurrency: 1 }),
        "no such plan": () => {
          throw new Error("no such plan")
        }
      }
      const throttle = yield* Throttle.make({ limitsOf: (key) => answers[key]?.() as Throttle.Limits })
      for (const key in answers) expect(yield* defectOf(throttle.run(Effect.void, { key, weight: 2 }))).toContain(key)
      yield* throttle.run(Effect.void, { key: "fine" })
      expect(yield* throttle.stats).toMatchObject({ running: 0, queued: 0, keys: 0 })
      expect(yield* defectOf(Throttle.make({ perKey: {}, limitsOf: () => ({}) }))).toContain("none beside limitsOf")
    })
  )
})

describe("maxQueuePerKey", () => {
  const full = new Throttle.ThrottleError({ reason: "QueueFull" })

  it.effect("turns away one key's overflow, whatever its priority, and no other call", () =>
    Effect.gen(function* () {
      const { call, order, run } = yield* setup({ concurrency: 1, maxQueue: 6, maxQueuePerKey: 2 })
      yield* call("a0", { key: "a", lasts: 100 })
      const leaving = yield* call("a1", { key: "a" })
      yield* call("a2", { key: "a", priority: -1 })
      expect(yield* Effect.flip(run("a3", Effect.void, { key: "a", priority: 1 }))).toEqual(full)
      for (const index of times(3)) yield* call(`none${index}`)
      yield* Fiber.interrupt(leaving)
      yield* call("a4", { key: "a" })
      yield* call("b", { key: "b" })
      yield* advance(100)
      expect(order.toSorted()).toEqual(["a0", "a2", "a4", "b", "none0", "none1", "none2"])
    })
  )

  it.effect("at 0 a key's call starts now or fails now, and one that is about to start is not refused", () =>
    Effect.gen(function* () {
      const { call, run, starts, throttle } = yield* setup({ perKey: { concurrency: 1 }, maxQueuePerKey: 0 })
      yield* call("a", { key: "a", lasts: 100 })
      yield* throttle.pause(50)
      yield* call("keyless")
      expect(yield* Effect.flip(run("never", Effect.void, { key: "b" }))).toEqual(full)
      yield* Throttle.resume(throttle)
      // These two arrive while a decision is due.
      const [refused, admitted] = [yield* call("never", { key: "a" }), yield* call("b", { key: "b" })]
      yield* Fiber.join(admitted)
      expect(yield* Effect.flip(Fiber.join(refused))).toEqual(full)
      expect(starts).toEqual({ a: 0, keyless: 0, b: 0 })
    })
  )

  it.effect("a burst that no limit holds is not refused, however long", () =>
    Effect.gen(function* () {
      const { call, order, throttle } = yield* setup({ maxQueuePerKey: 1 })
      yield* throttle.pause(50)
      yield* call("first")
      yield* Throttle.resume(throttle)
      const calls = yield* Effect.forEach(times(1500), (index) => call(`${index}`, { key: "a" })).pipe(
        Effect.provideService(Scheduler.PreventSchedulerYield, true)
      )
      yield* Fiber.joinAll(calls)
      expect(order).toHaveLength(1501)
    })
  )
})

describe("resume", () => {
  it.effect("ends the pause of one key, or the pause of all, and each leaves the other alone", () =>
    Effect.gen(function* () {
      const { call, starts, throttle } = yield* setup()
      for (const key of [undefined, "a", "b", 7]) {
        yield* throttle.pause("1 second", key)
        yield* call(`${key}`, { key })
      }
      yield* Throttle.resume(throttle, "a")
      yield* advance(100)
      yield* Throttle.resume(throttle)
      yield* advance(100)
      yield* Throttle.resume({ ...throttle }, 7)
      yield* advance(800)
      expect(starts).toEqual({ undefined: 100, a: 100, 7: 200, b: 1000 })
    })
  )

  it.effect("leaves the rates, forgets an idle key, and lets a shorter pause follow", () =>
    Effect.gen(function* () {
      const { call, starts, throttle } = yield* setup({ rate: perSecond(1) })
      yield* throttle.pause("1 hour", "idle")
      yield* Throttle.resume(throttle, "idle")
      yield* Throttle.resume(throttle, "unknown")
      expect((yield* throttle.stats).keys).toBe(0)
      for (const label of ["a", "b", "c"]) yield* call(label)
      yield* throttle.pause("1 hour")
      yield* Throttle.resume(throttle)
      yield* advance("1 second")
      yield* throttle.pause(1500)
      yield* advance("2 seconds")
      expect(starts).toEqual({ a: 0, b: 1000, c: 2500 })
    })
  )

  it.effect("does nothing to a closed throttle, and names a bad argument", () =>
    Effect.gen(function* () {
      const throttle = yield* Effect.scoped(Throttle.make())
      yield* Throttle.resume(throttle)
      expect(yield* defectOf(Throttle.resume(throttle, NaN))).toContain("Throttle.resume: key is NaN")
      expect(yield* defectOf(Throttle.resume("a" as never))).toContain('throttle is "a", expected a Throttle')
      const handMade = { "~effect-ensemble/Throttle": "~effect-ensemble/Throttle" } as Throttle.Throttle
      expect(yield* defectOf(Throttle.resume(handMade))).toContain("expected one of Throttle.make")
    })
  )
})
