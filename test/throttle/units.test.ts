import { describe, expect, it } from "@effect/vitest"
import * as Throttle from "effect-ensemble/Throttle"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { advance, defectOf, fork, perSecond, setup } from "./harness.ts"

const input = { ...perSecond(100), unit: "input" }
const output = { ...perSecond(10), unit: "output" }

describe("rates with a unit", () => {
  it.effect("are decided together, so a call that waits for one has spent nothing of another", () =>
    Effect.gen(function* () {
      const { call, starts } = yield* setup({ rate: [input, { ...output, per: "3 seconds" }] })
      yield* call("a", { costs: { output: 10 } })
      yield* call("b", { costs: { input: 100, output: 1 } })
      yield* call("c", { costs: { input: 100 } })
      yield* call("passes", { costs: { input: 100, output: undefined }, priority: 1 })
      yield* advance("5 seconds")
      expect(starts).toEqual({ a: 0, passes: 0, b: 3000, c: 4000 })
    })
  )

  it.effect("leave `cost` to the rates without a unit", () =>
    Effect.gen(function* () {
      const { call, starts } = yield* setup({ rate: [output, perSecond(50)] })
      yield* call("a", { cost: 49, costs: { output: 1 } })
      yield* call("b", { costs: { output: 9 } })
      yield* call("c", { costs: {} })
      yield* advance("1 second")
      expect(starts).toEqual({ a: 0, b: 0, c: 1000 })
    })
  )

  it.effect("a report corrects the units that it names, and the others keep their estimate", () =>
    Effect.gen(function* () {
      const { call, run, starts } = yield* setup({ perKey: { rate: [input, output] } })
      const costs = { input: 100, output: 10 }
      yield* run("a", Throttle.reportCost({ output: 4 }), { key: "k", costs })
      expect(costs).toEqual({ input: 100, output: 10 })
      yield* call("refunded", { key: "k", costs: { output: 6 } })
      yield* call("kept", { key: "k", costs: { input: 1 } })
      yield* advance("3 seconds")

      const late = Effect.delay(Throttle.reportCost({ input: 0, output: 10 }), 500)
      yield* fork(run("b", late, { key: "k", costs: { input: 100 } }))
      yield* advance(500)
      yield* call("freed", { key: "k", costs: { input: 100 } })
      yield* call("delayed", { key: "k", costs: { output: 1 } })
      yield* advance("2 seconds")
      expect(starts).toEqual({ a: 0, refunded: 0, kept: 1000, b: 3000, freed: 3500, delayed: 4500 })
    })
  )

  it.effect("a nested call pays them too, and its report is its own", () =>
    Effect.gen(function* () {
      const { call, run, starts } = yield* setup({ concurrency: 1, rate: output })
      const inner = run("inner", Throttle.reportCost({ output: 1 }), { costs: { output: 6 } })
      yield* fork(run("outer", inner, { costs: { output: 5 } }))
      yield* advance("1 second")
      yield* call("after", { costs: { output: 9 } })
      expect(starts).toEqual({ outer: 0, inner: 1000, after: 1000 })
    })
  )

  it.effect("a key that begins to wait does not pass a call that costs more in some unit", () =>
    Effect.gen(function* () {
      const { call, order } = yield* setup({ rate: output })
      yield* call("a1", { key: "a", costs: { output: 10 } })
      yield* call("a2", { key: "a", costs: { output: 10 } })
      yield* call("b", { key: "b", costs: { output: 1 } })
      yield* advance("2 seconds")
      expect(order).toEqual(["a1", "a2", "b"])
    })
  )

  it.effect("resize keeps what was spent, and a unit stays known when its rate is lifted", () =>
    Effect.gen(function* () {
      const { call, run, starts, throttle } = yield* setup({ rate: [input, output] })
      yield* call("a", { costs: { input: 100, output: 10 } })
      yield* throttle.resize({ rate: { ...output, limit: 15 } })
      yield* call("b", { costs: { input: 1000, output: 5 } })
      const tooLarge = yield* fork(defectOf(run("never", Effect.void, { costs: { output: 15 } })))
      yield* throttle.resize({ rate: output })
      expect(yield* Fiber.join(tooLarge)).toContain("costs.output is 15, expected at most 10")
      yield* throttle.resize({ rate: [] })
      yield* call("c", { costs: { output: 1000 } })
      yield* call("d")
      yield* throttle.resize({ rate: { ...perSecond(1), unit: "constructor" } })
      yield* call("e", { costs: {} })
      yield* call("f", { costs: { constructor: 1 } })
      expect(starts).toEqual({ a: 0, b: 0, c: 0, d: 0, e: 0, f: 0 })
    })
  )

  it.effect("a mistake is a defect that names it, and leaves nothing behind", () =>
    Effect.gen(function* () {
      const { run, starts, throttle } = yield* setup({ rate: [input, output] })
      const plain = yield* Throttle.make()
      const withCosts = (costs: unknown) => run("never", Effect.void, { key: "k", costs: costs as Throttle.Costs })
      const report = (actual: unknown) => throttle.run(Throttle.reportCost(actual as number), { costs: {} })
      const cases: Array<[Effect.Effect<unknown, unknown, unknown>, string]> = [
        [
          withCosts(undefined),
          'costs is undefined, expected an object such as { input: 1 }, since a rate has the unit "input"'
        ],
        [withCosts({ input: 1, output: 1, other: 1 }), 'unknown unit "other", expected one of input, output'],
        [withCosts({ output: 11 }), "costs.output is 11, expected at most 10"],
        [withCosts({ output: NaN }), "costs is an object, expected"],
        [withCosts([1]), "costs is an array"],
        [withCosts(new Map([["input", 1]])), "costs is an object"],
        [plain.run(Effect.void, { costs: { input: 1 } }), "expected none, since no rate has a unit"],
        [report({ outptu: 1 }), 'Throttle.reportCost: unknown unit "outptu"'],
        [report({ output: -1 }), "actual is an object"],
        [report(null), "actual is null"],
        [Throttle.make({ rate: { ...input, counts: "calls" } }), 'rate.unit is "input", expected none'],
        [Throttle.make({ rate: { ...input, unit: "" } }), 'rate.unit is ""']
      ]
      for (const [effect, message] of cases) expect(yield* defectOf(effect as Effect.Effect<void>)).toContain(message)
      expect(starts).toEqual({})
      expect(yield* throttle.stats).toMatchObject({ running: 0, queued: 0, keys: 0 })
    })
  )
})
