import { expect, it } from "@effect/vitest"
import * as Throttle from "effect-ensemble/Throttle"
import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import * as PrometheusMetrics from "effect/observability/PrometheusMetrics"
import { advance, defectOf, setup } from "./harness.ts"

const ownRegistry = <A, E, R>(test: Effect.Effect<A, E, R>) =>
  Effect.provideService(test, Metric.MetricRegistry, new Map())

/** By name and labels, without the common prefix. */
const scrape = Effect.map(PrometheusMetrics.format(), (text) =>
  Object.fromEntries(Array.from(text.matchAll(/^ensemble_throttle_(\S+) (\S+)$/gm), ([, name, value]) => [name, value]))
)

it.effect("a named throttle shows its load, its waits, its refusals and its pauses, and no key", () =>
  Effect.gen(function* () {
    const { call, throttle } = yield* setup({ name: "api", concurrency: 1, maxQueue: 2, maxWait: "3 seconds" })
    for (const label of ["runs", "waits", "times out", "refused"]) yield* call(label, { key: "secret", lasts: 2000 })
    expect(yield* scrape).toMatchObject({
      'running{throttle="api"}': "1",
      'queued{throttle="api"}': "2",
      'concurrency_limit{throttle="api"}': "1",
      'refusals_total{throttle="api",reason="QueueFull"}': "1",
      'refusals_total{throttle="api",reason="WaitTimeout"}': "0"
    })
    yield* advance("5 seconds")
    yield* throttle.pause("1 second", "secret")
    yield* throttle.resize({ concurrency: 4 })
    expect(yield* scrape).toMatchObject({
      'running{throttle="api"}': "0",
      'queued{throttle="api"}': "0",
      'concurrency_limit{throttle="api"}': "4",
      'refusals_total{throttle="api",reason="WaitTimeout"}': "1",
      'pauses_total{throttle="api"}': "1",
      'wait_seconds_count{throttle="api"}': "2",
      'wait_seconds_sum{throttle="api"}': "2"
    })
    expect(yield* PrometheusMetrics.format()).not.toContain("secret")
  }).pipe(ownRegistry)
)

it.effect("the limit follows an adaptive one, and throttles of one name add up", () =>
  Effect.gen(function* () {
    const adaptive = yield* Throttle.make({ name: "db", concurrency: 10, adaptive: { max: 10 } })
    const unbounded = yield* Throttle.make({ name: "db" })
    yield* Effect.flip(adaptive.run(Effect.fail("overload")))
    expect(yield* adaptive.run(unbounded.run(scrape))).toMatchObject({
      'running{throttle="db"}': "2",
      'concurrency_limit{throttle="db"}': "9"
    })
  }).pipe(ownRegistry)
)

it.effect("a throttle without a name has no metrics, and an empty name is a defect", () =>
  Effect.gen(function* () {
    const { call, throttle } = yield* setup({ concurrency: 1 })
    yield* call("a")
    yield* throttle.pause(1)
    expect(yield* Metric.snapshot).toEqual([])
    expect(yield* defectOf(Throttle.make({ name: "" }))).toContain('name is ""')
  }).pipe(ownRegistry)
)

it.effect("names that UTF-8 would make equal have a series each", () =>
  Effect.gen(function* () {
    for (const name of ["\ud800", "\ud801"]) yield* Throttle.make({ name })
    const text = Buffer.from(yield* PrometheusMetrics.format()).toString()
    expect(new Set(text.match(/^ensemble_throttle_running\{.+\}/gm)).size).toBe(2)
  }).pipe(ownRegistry)
)
