import { expect, it } from "@effect/vitest"
import * as Throttle from "effect-ensemble/Throttle"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as TestClock from "effect/testing/TestClock"
import { advance, fork, perSecond, setup, times } from "./harness.ts"

it.effect("fifty waiters that were interrupted have spent nothing", () =>
  Effect.gen(function* () {
    const { call, starts } = yield* setup({ rate: perSecond(1) })
    yield* call("first")
    yield* Fiber.interruptAll(yield* Effect.forEach(times(50), (index) => call(`waiter ${index}`)))
    yield* call("next")
    yield* advance("1 minute")
    expect(starts).toEqual({ first: 0, next: 1000 })
  })
)

it.effect("arrivals around a second's edge never make six starts in a second, and wait no longer than they must", () =>
  Effect.gen(function* () {
    const { call, order, starts } = yield* setup({ rate: perSecond(5) })
    for (const [index, at] of [0, 990, 990, 995, 999, 1001, 1001, 1001, 1001, 1001, 1001].entries()) {
      yield* TestClock.setTime(at)
      yield* call(`call ${index}`)
    }
    yield* advance("1 minute")
    expect(order.map((label) => starts[label])).toEqual([0, 990, 990, 995, 999, 1001, 1990, 1990, 1995, 1999, 2001])
  })
)

it.effect("several rates all hold, and one that counts calls ignores the cost", () =>
  Effect.gen(function* () {
    const rate = [
      { limit: 100, per: "1 minute" },
      { ...perSecond(2), counts: "calls" }
    ] as const
    const { call, starts } = yield* setup({ rate })
    for (const label of "abcd") yield* call(label, { cost: 30 })
    yield* advance("1 hour")
    expect(starts).toEqual({ a: 0, b: 0, c: 1000, d: 60_000 })
  })
)

it.effect("a call that waits for a slot has spent no rate, and one that waits for the rate holds no slot", () =>
  Effect.gen(function* () {
    const { call, starts, throttle } = yield* setup({ concurrency: 1, rate: perSecond(1) })
    yield* call("a", { lasts: 5000 })
    yield* call("b")
    yield* call("c")
    yield* advance(5500)
    expect(yield* throttle.stats).toMatchObject({ slots: 0, queued: 1 })
    yield* advance(5000)
    expect(starts).toEqual({ a: 0, b: 5000, c: 6000 })
  })
)

it.effect("setting the wall clock back does not hold up a rate", () =>
  Effect.gen(function* () {
    yield* TestClock.setTime(1e9)
    const { call, starts } = yield* setup({ rate: perSecond(1) })
    yield* call("a")
    yield* TestClock.setTime(0)
    yield* call("b")
    yield* advance(1000)
    expect(starts.b).toBe(1000)
  })
)

it.effect("a span that is no whole number of milliseconds is rounded up, not waited for in a loop", () =>
  Effect.gen(function* () {
    yield* TestClock.setTime(1.8e12)
    const { call, starts } = yield* setup({ rate: { limit: 1, per: 1000 / 3 } })
    for (const label of "ab") yield* call(label)
    yield* advance(1000)
    expect(starts.b - starts.a).toBe(334)
  })
)

it.effect("no timer is left once the last waiter has gone", () =>
  Effect.gen(function* () {
    const { call } = yield* setup({ rate: { limit: 1, per: "1 hour" } })
    yield* call("a")
    yield* Fiber.interrupt(yield* call("b"))
    yield* advance(0)
    expect(yield* TestClock.testClockWith((clock) => Effect.succeed(clock.stateUnsafe().sleeps))).toEqual([])
  })
)

it.effect("what was spent counts against a new rate, and an empty list lifts the rates", () =>
  Effect.gen(function* () {
    const { call, starts, throttle } = yield* setup()
    yield* throttle.resize({ rate: perSecond(2) })
    for (const label of "abcde") yield* call(label)
    yield* throttle.resize({ rate: { limit: 3, per: "2 seconds" } })
    yield* throttle.resize({ concurrency: 10 })
    yield* advance(100)
    yield* throttle.resize({ rate: { limit: 1, per: "2 seconds" } })
    yield* advance(2400)
    yield* throttle.resize({ rate: [] })
    expect(starts).toEqual({ a: 0, b: 0, c: 0, d: 2000, e: 2500 })
  })
)

it.effect("a pause holds the calls that are queued, and the later of two ends wins", () =>
  Effect.gen(function* () {
    const { call, starts, throttle } = yield* setup({ concurrency: 1 })
    yield* call("a", { lasts: 10 })
    yield* call("b")
    yield* throttle.pause("2 seconds")
    yield* throttle.pause("5 seconds")
    yield* advance(1000)
    yield* throttle.pause("1 second")
    yield* advance("1 minute")
    expect(starts).toEqual({ a: 0, b: 5000 })
  })
)

it.effect("the end of a pause is no burst past the rate", () =>
  Effect.gen(function* () {
    const { call, starts, throttle } = yield* setup({ rate: perSecond(2) })
    yield* throttle.pause("10 seconds")
    for (const label of "abcde") yield* call(label)
    yield* advance("1 minute")
    expect(starts).toEqual({ a: 10_000, b: 10_000, c: 11_000, d: 11_000, e: 12_000 })
  })
)

it.effect("a pause of one key holds no other, even a key that has not been seen", () =>
  Effect.gen(function* () {
    const { call, starts, throttle } = yield* setup()
    yield* throttle.pause("2 seconds", 7)
    yield* advance(500)
    yield* call("a", { key: "7" })
    yield* call("b", { key: "8" })
    yield* call("c")
    yield* advance("1 minute")
    expect(starts).toEqual({ a: 2000, b: 500, c: 500 })
  })
)

const reportAt = (delay: number, actual: number) => Effect.delay(Throttle.reportCost(actual), delay)

for (const [where, limits] of [
  ["the shared rate", (limit: number) => ({ rate: [perSecond(limit), { ...perSecond(9), counts: "calls" as const }] })],
  ["a key's rate", (limit: number) => ({ perKey: { rate: perSecond(limit) } })]
] as const) {
  it.effect(`a call that estimated 1,000 and reports 200 leaves a waiter the 800 of ${where}`, () =>
    Effect.gen(function* () {
      const { call, run, starts } = yield* setup(limits(1000))
      yield* fork(run("a", Effect.andThen(reportAt(100, 200), Effect.never), { key: "k", cost: 1000 }))
      yield* call("b", { key: "k", cost: 800 })
      yield* call("c", { key: "k", cost: 1 })
      yield* advance("1 minute")
      expect(starts).toEqual({ a: 0, b: 100, c: 1000 })
    })
  )

  it.effect(`a call that estimated 1,000 and reports 3,000 makes later calls wait for the excess of ${where}`, () =>
    Effect.gen(function* () {
      const { call, run, starts } = yield* setup(limits(3000))
      yield* fork(run("a", reportAt(100, 3000), { key: "k", cost: 1000 }))
      yield* advance(200)
      yield* call("b", { key: "k", cost: 1000 })
      yield* call("c", { key: "k", cost: 1000 })
      yield* advance("1 minute")
      expect(starts).toEqual({ a: 0, b: 1000, c: 1100 })
    })
  )

  it.effect(`a report that comes after its estimate has expired frees nothing more of ${where}`, () =>
    Effect.gen(function* () {
      const { call, run, starts } = yield* setup(limits(10))
      yield* fork(run("a", reportAt(1500, 0), { key: "k", cost: 10 }))
      for (const label of "bc") yield* call(label, { key: "k", cost: 10 })
      yield* advance("1 minute")
      expect(starts).toEqual({ a: 0, b: 1000, c: 2000 })
    })
  )
}

it.effect("an excess is no second call", () =>
  Effect.gen(function* () {
    const { call, run, starts } = yield* setup({ rate: { ...perSecond(2), counts: "calls" } })
    yield* run("a", Throttle.reportCost(50))
    yield* call("b")
    expect(starts).toEqual({ a: 0, b: 0 })
  })
)

it.effect("the last report counts", () =>
  Effect.gen(function* () {
    const { call, run, starts } = yield* setup({ rate: perSecond(10) })
    yield* run("a", Effect.forEach([50, 20, 30, 2], Throttle.reportCost), { cost: 5 })
    yield* call("b", { cost: 8 })
    yield* call("c", { cost: 1 })
    yield* advance("1 minute")
    expect(starts).toEqual({ a: 0, b: 0, c: 1000 })
  })
)

it.effect("an excess counts even where it is reported after the call has ended and its key was forgotten", () =>
  Effect.gen(function* () {
    const { call, run, starts, throttle } = yield* setup({ perKey: { rate: perSecond(10) } })
    yield* run("a", Effect.forkChild(reportAt(5000, 11)), { key: "k" })
    yield* advance(5000)
    yield* call("b", { key: "k" })
    yield* advance("1 minute")
    expect(starts.b).toBe(6000)
    expect((yield* throttle.stats).keys).toBe(0)
  })
)

it.effect("a report goes to the innermost call alone, and outside of any it does nothing", () =>
  Effect.gen(function* () {
    const outer = yield* setup({ rate: perSecond(10) })
    const inner = yield* setup({ rate: perSecond(10) })
    yield* outer.run("a", inner.run("a", Throttle.reportCost(10)))
    yield* Throttle.reportCost(10)
    yield* outer.call("b")
    yield* inner.call("b")
    yield* advance("1 minute")
    expect([outer.starts.b, inner.starts.b]).toEqual([0, 1000])
  })
)

it.effect("a report frees nothing of rates that were lifted and set again since its call started", () =>
  Effect.gen(function* () {
    const { call, run, starts, throttle } = yield* setup({ rate: perSecond(10) })
    const replace = Effect.forEach([[], perSecond(10)], (rate) => throttle.resize({ rate }))
    yield* run("a", Effect.all([replace, run("b", Effect.void, { cost: 10 }), Throttle.reportCost(0)]), { cost: 10 })
    yield* call("c")
    yield* advance("1 minute")
    expect(starts).toEqual({ a: 0, b: 0, c: 1000 })
  })
)

it.effect("with nobody waiting no timer keeps the process alive, though keys have spent and are paused", () =>
  Effect.gen(function* () {
    const rate = { limit: 1, per: "1 hour" } as const
    for (const options of [
      { perKey: { rate } },
      { limitsOf: () => ({ rate }), maxWait: "1 day", name: "api" } as const
    ]) {
      const { call, throttle } = yield* setup(options)
      yield* call("spends", { key: "a" })
      yield* throttle.pause("1 hour", "b")
      yield* Fiber.interrupt(yield* call("gives up", { key: "a" }))
      yield* Throttle.acquire(throttle, { key: "c" })
      yield* throttle.pause("1 hour")
      yield* advance(0)
      expect(yield* TestClock.testClockWith((clock) => Effect.succeed(clock.stateUnsafe().sleeps))).toEqual([])

      yield* advance("1 hour")
      expect((yield* throttle.stats).keys).toBe(1)
    }
  })
)
