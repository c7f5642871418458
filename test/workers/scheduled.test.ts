import { expect, it } from "@effect/vitest"
import { Clock, Effect, Exit, Schedule } from "effect"
import { Actor, Lifecycle } from "effect-ensemble"
import { A, advance, defectOf, launch, quiet } from "../support/application.ts"
import { captureLogs } from "../support/logs.ts"
import { entryOf, recorder } from "./support.ts"

const hour = 3_600_000
const job = (options) => Actor.layer(Actor.scheduled("job", options), Actor.make("other", Effect.never))
const instant = () => recorder(() => Effect.void)

const rhythms = {
  "Schedule.fixed": Schedule.fixed(1000),
  "Schedule.windowed": Schedule.windowed(1000),
  "Schedule.cron": Schedule.cron("* * * * * *", "UTC")
}

for (const [name, schedule] of Object.entries(rhythms)) {
  it.effect(`${name} skips the times that pass during a call`, () =>
    Effect.gen(function* () {
      const { calls, handle } = recorder(() => Effect.sleep([2500, 300, 1200, 300][calls.length]))
      yield* launch(job({ schedule, handle }))
      yield* advance(7500)
      expect(calls).toEqual(["call 1000-3500", "call 4000-4300", "call 5000-6200", "call 7000-7300"])
    })
  )

  it.effect(`${name} skips the times that pass during a pause, and keeps one that does not`, () =>
    Effect.gen(function* () {
      const { calls, handle } = instant()
      const app = yield* launch(job({ schedule, handle }))
      const pauseFor = (millis) =>
        Effect.all([app.inside(Lifecycle.pause("job")), advance(millis), app.inside(Lifecycle.resume("job"))])
      yield* Effect.all([pauseFor(500), advance(700), pauseFor(3300), advance(600)])
      expect(calls).toEqual(["call 1000-1000", "call 5000-5000"])
    }).pipe(quiet)
  )
}

it.effect("the Schedule is stepped after each call, the one of runAtStart too", () =>
  Effect.gen(function* () {
    const { calls, handle } = recorder()
    yield* launch(job({ schedule: Schedule.spaced(500), handle, runAtStart: true }))
    yield* advance(4000)
    expect(calls).toEqual(["call 0-1000", "call 1500-2500", "call 3000-4000"])
  })
)

it.effect("a time that passes while the process is suspended is logged, and not made up", () => {
  const logs = captureLogs()
  return Effect.gen(function* () {
    // The time of day jumps ahead, and the timers do not.
    const clock = yield* Clock.Clock
    let jump = 0
    const currentTimeMillisUnsafe = () => clock.currentTimeMillisUnsafe() + jump
    const jumping = { ...clock, currentTimeMillisUnsafe, currentTimeMillis: Effect.sync(currentTimeMillisUnsafe) }
    const { calls, handle } = instant()
    yield* Effect.provideService(
      launch(job({ schedule: Schedule.cron("0 * * * *", "UTC"), handle })),
      Clock.Clock,
      jumping
    )
    jump = 3 * hour + 60_000
    yield* advance(hour)
    expect(calls).toEqual([`call ${4 * hour}-${4 * hour}`])
    expect(logs.text()).toContain("job skips a call")
  }).pipe(Effect.provide(logs.layer))
})

it.effect("a call under way finishes at a stop, and the wait for the next does not hold the stop up", () =>
  Effect.gen(function* () {
    const { calls, handle } = recorder()
    const options = { schedule: Schedule.spaced(hour), handle }
    const busy = yield* (yield* launch(job({ ...options, runAtStart: true }))).stop
    expect([Exit.isSuccess(busy.exit), busy.endedAt, calls]).toEqual([true, 1000, ["call 0-1000"]])
    const idle = yield* (yield* launch(job(options))).stop
    expect([Exit.isSuccess(idle.exit), idle.endedAt, calls.length]).toEqual([true, hour, 1])
  }).pipe(quiet)
)

it.effect("a failed call is logged, the application stays ready, and the next call comes", () => {
  const logs = captureLogs()
  return Effect.gen(function* () {
    const { calls, handle } = recorder(() => Effect.fail(new A()))
    const app = yield* launch(job({ schedule: Schedule.fixed(hour), handle }))
    yield* advance(2 * hour)
    expect([calls.length, yield* app.ready, yield* app.state("job")]).toEqual([2, true, "running"])
    expect(logs.text()).toContain("job could not complete a scheduled call")
  }).pipe(Effect.provide(logs.layer))
})

it.effect("the status has nextRunAt while a call is awaited", () =>
  Effect.gen(function* () {
    const app = yield* launch(job({ schedule: Schedule.cron("0 3 * * *", "UTC"), handle: recorder().handle }))
    const seen = []
    const steps = [Effect.void, advance(3 * hour), advance(1000), app.inside(Lifecycle.pause("job"))]
    for (const step of steps) seen.push((yield* Effect.andThen(step, app.member("job"))).nextRunAt)
    expect(seen).toEqual([3 * hour, undefined, 27 * hour, undefined])
  }).pipe(quiet)
)

it.effect("a delay with a fraction of a millisecond is waited out", () =>
  Effect.gen(function* () {
    const { calls, handle } = instant()
    const app = yield* launch(job({ schedule: Schedule.spaced(100.000_000_4), handle }))
    expect((yield* app.member("job")).nextRunAt).toSatisfy(Number.isInteger)
    yield* advance(350)
    expect(calls).toHaveLength(3)
  })
)

it.effect("the end of the Schedule leaves the application running, unless onSuccess says otherwise", () =>
  Effect.gen(function* () {
    const { calls, handle } = instant()
    const app = yield* launch(job({ schedule: Schedule.recurs(2), handle }))
    expect([calls.length, yield* app.phase]).toEqual([2, "running"])
    expect(entryOf((yield* app.stop).report, "job").ending).toBe("completed")
    const ending = yield* launch(job({ schedule: Schedule.recurs(2), handle, onSuccess: "shutdown" }))
    expect((yield* ending.finish).report.reason.path).toBe("job")
  }).pipe(quiet)
)

it.effect("the Schedule's own error is the actor's", () =>
  Effect.gen(function* () {
    const app = yield* launch(job({ schedule: Schedule.cron("every night"), handle: () => Effect.void }))
    expect((yield* app.finish).errors[0]._tag).toBe("CronParseError")
  }).pipe(quiet)
)

it.live("a Schedule that never waits leaves room for timers and the stop", () =>
  Effect.gen(function* () {
    const spin = Actor.scheduled("spin", { schedule: Schedule.forever, handle: () => Effect.void })
    expect((yield* Actor.run([spin, Actor.make("timer", Effect.sleep(5))])).reason.path).toBe("timer")
  }).pipe(quiet)
)

it.effect.each([
  [{ schedule: "0 3 * * *" }, 'schedule is "0 3 * * *", expected a Schedule'],
  [{ handle: Effect.void }, "handle is an Effect, expected a function"],
  [{ concurrency: 2 }, 'unknown option "concurrency"']
])("%j is a defect that names the option", ([options, message]) =>
  Effect.gen(function* () {
    const application = job({ schedule: Schedule.forever, handle: () => Effect.void, ...options })
    expect(yield* defectOf(Lifecycle.run(application))).toContain(`Actor.scheduled("job"): ${message}`)
  }).pipe(quiet)
)
