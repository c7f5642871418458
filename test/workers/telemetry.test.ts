import { describe, expect, it } from "@effect/vitest"
import { Effect, Metric, Schedule, Stream, Tracer } from "effect"
import { Actor } from "effect-ensemble"
import { A, advance, launch, quiet } from "../support/application.ts"
import { filled, sources } from "./support.ts"

const ownRegistry = (effect) => Effect.provideService(quiet(effect), Metric.MetricRegistry, new Map())

/** The states of the workers' metrics, by the end of their names. */
const metrics = Effect.map(Metric.snapshot, (all) => {
  const ours = all.filter(({ id }) => id.startsWith("ensemble_worker_"))
  for (const { attributes } of ours) expect(attributes).toEqual({ path: "jobs" })
  return Object.fromEntries(ours.map(({ id, state }) => [id.slice("ensemble_worker_".length), state]))
})

describe("metrics", () => {
  it.effect("follow a consumer's messages", () =>
    Effect.gen(function* () {
      const take = yield* filled("a1", "a2", "a3", "bad")
      const handle = (message) => Effect.delay(message === "bad" ? Effect.fail(new A()) : Effect.void, 1000)
      const options = { take, handle, concurrency: 2, orderKey: (message) => message[0], retry: Schedule.recurs(2) }
      yield* launch(Actor.layer(Actor.consumer("jobs", options)))
      expect(yield* metrics).toMatchObject({
        handled_total: { count: 0 },
        in_flight: { value: 2 },
        waiting_for_key: { value: 2 }
      })
      yield* advance(3000)
      expect(yield* metrics).toMatchObject({
        handled_total: { count: 3 },
        failed_total: { count: 1 },
        retried_total: { count: 2 },
        in_flight: { value: 0 },
        waiting_for_key: { value: 0 },
        handle_duration_seconds: { count: 4, sum: 6 }
      })
    }).pipe(ownRegistry)
  )

  it.effect("keep up with a consumer that runs many handlers", () =>
    Effect.gen(function* () {
      const take = Stream.range(1, 60)
      const handle = (message) => Effect.sleep(message <= 15 ? 1000 : 5000)
      yield* launch(Actor.layer(Actor.consumer("jobs", { take, handle, concurrency: 50 })))
      yield* advance(500)
      expect(yield* metrics).toMatchObject({ handled_total: { count: 0 }, in_flight: { value: 50 } })
      yield* advance(1000)
      expect(yield* metrics).toMatchObject({ handled_total: { count: 15 }, in_flight: { value: 45 } })
      yield* advance(6000)
      expect(yield* metrics).toMatchObject({ handled_total: { count: 60 }, in_flight: { value: 0 } })
    }).pipe(ownRegistry)
  )

  it.effect("count the messages of batches, and their sizes", () =>
    Effect.gen(function* () {
      const options = { take: Stream.range(1, 7), size: 3, within: 1000, handle: () => Effect.void }
      yield* Actor.run([Actor.batcher("jobs", options)])
      expect(yield* metrics).toMatchObject({ handled_total: { count: 7 }, batch_size: { count: 3, min: 1, max: 3 } })
    }).pipe(ownRegistry)
  )

  it.effect("have the time of a scheduled job's last success", () =>
    Effect.gen(function* () {
      let calls = 0
      const handle = () => (++calls > 2 ? Effect.fail(new A()) : Effect.void)
      yield* launch(Actor.layer(Actor.scheduled("jobs", { schedule: Schedule.fixed("1 minute"), handle })))
      yield* advance("3 minutes")
      expect(yield* metrics).toMatchObject({
        failed_total: { count: 1 },
        last_success_timestamp_seconds: { value: 120 }
      })
    }).pipe(ownRegistry)
  )

  it.effect("show nothing in flight or waiting after a forced stop", () =>
    Effect.gen(function* () {
      const options = { take: yield* filled(1, 2, 3), handle: () => Effect.never, concurrency: 2, orderKey: () => 1 }
      yield* (yield* launch(Actor.layer(Actor.consumer("jobs", options)))).stop
      expect(yield* metrics).toMatchObject({ in_flight: { value: 0 }, waiting_for_key: { value: 0 } })
    }).pipe(ownRegistry)
  )
})

describe("a trace of its own, linked to the actor's span, is begun by", () => {
  const work = Effect.fn("work")(function* () {
    yield* Effect.void
  })
  const makers = {
    ...Object.fromEntries(
      Object.entries(sources).map(([name, source]) => [
        `each message of ${name}`,
        (queue) => Actor.consumer("jobs", { take: source(queue), handle: work })
      ])
    ),
    "each batch": (take) => Actor.batcher("jobs", { take, size: 1, within: 1000, handle: work }),
    "each scheduled call": () => Actor.scheduled("jobs", { schedule: Schedule.recurs(2), handle: work })
  }

  for (const [name, make] of Object.entries(makers)) {
    it.effect(name, () =>
      Effect.gen(function* () {
        const spans: Array<Tracer.NativeSpan> = []
        const tracer = Tracer.make({ span: (options) => spans[spans.push(new Tracer.NativeSpan(options)) - 1] })
        yield* (yield* Effect.withTracer(launch(Actor.layer(make(yield* filled(1, 2)))), tracer)).stop
        const named = (wanted: string) => spans.filter((span) => span.name === wanted)
        const [[actor], handles] = [named("jobs"), named("jobs handle")]
        expect(new Set([actor, ...handles].map(({ traceId }) => traceId)).size).toBe(3)
        expect(handles.map(({ links, parent }) => [parent._tag, links[0].span.spanId])).toEqual([
          ["None", actor.spanId],
          ["None", actor.spanId]
        ])
        expect(named("work").map(({ traceId }) => traceId)).toEqual(handles.map(({ traceId }) => traceId))
      }).pipe(quiet)
    )
  }
})

it.effect("with no tracer installed, the spans of each message still have a trace of their own", () =>
  Effect.gen(function* () {
    const traces = new Set()
    const handle = Effect.fn("work")(function* () {
      traces.add((yield* Effect.currentSpan).traceId)
    })
    yield* Actor.run([Actor.consumer("jobs", { take: Stream.range(1, 10), handle })])
    expect(traces.size).toBe(10)
  }).pipe(quiet)
)
