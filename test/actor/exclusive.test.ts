import { describe, expect, it } from "@effect/vitest"
import { Cause, Clock, Deferred, Effect, Fiber, Layer, Queue, Schedule, Scope } from "effect"
import { Actor, Lifecycle, Throttle } from "effect-ensemble"
import { A, advance, B, journal, launch, restartingEachSecond, settle } from "../support/application.ts"
import { captureLogs } from "../support/logs.ts"
import { filled, recorder } from "../workers/support.ts"

const one = Throttle.make({ concurrency: 1 })

/** Takes the slot, until the Effect that it gives is run. */
const occupy = Effect.fnUntraced(function* (throttle) {
  const fiber = yield* Effect.forkChild(throttle.run(Effect.never))
  yield* settle
  return Effect.andThen(Fiber.interrupt(fiber), settle)
})

const isFree = (throttle) => Effect.map(throttle.stats, ({ queued, running }) => queued + running === 0)

/** A throttle of the user's own, which fails its call on `lose`, and refuses calls while `isDown`. */
const unreliable = () => {
  const state = { isDown: false, calls: 0, lease: Deferred.makeUnsafe() }
  const run = (effect) =>
    Effect.suspend(() => {
      state.calls++
      state.lease = Deferred.makeUnsafe()
      return state.isDown ? Effect.fail(new B()) : Effect.raceFirst(effect, Deferred.await(state.lease))
    })
  return {
    state,
    throttle: { run },
    lose: Effect.suspend(() => Effect.andThen(Deferred.fail(state.lease, new B()), settle))
  }
}

describe("an actor that waits for the slot", () => {
  it.effect("is running, ready and available, and holds up neither the start nor the stop", () =>
    Effect.gen(function* () {
      const j = journal()
      const exclusive = yield* one
      yield* occupy(exclusive)
      const app = yield* launch(Actor.layer(j.actor("job", Effect.never, { exclusive, awaitReady: true })))
      expect([yield* app.phase, yield* app.ready]).toEqual(["running", true])
      expect(yield* app.member("job")).toMatchObject({ state: "running", availability: "available", standby: true })
      expect(yield* app.stop).toMatchObject({ errors: [], endedAt: 0, endings: { job: "stopped" } })
      expect([j.lines, (yield* exclusive.stats).queued]).toEqual([[], 0])
    })
  )

  it.effect("takes over when the other has finished its work", () =>
    Effect.gen(function* () {
      const j = journal()
      const exclusive = yield* one
      const replica = (name) =>
        launch(
          Actor.layer(
            Actor.graceful("job", (stopping) => j.body(name, Effect.andThen(stopping, Effect.sleep(700))), {
              exclusive
            })
          )
        )
      const [first, second] = [yield* replica("a"), yield* replica("b")]
      expect((yield* first.member("job")).standby).toBeFalsy()
      yield* first.stop
      expect([j.lines, j.times["begin b"]]).toEqual([["begin a", "end a", "begin b"], 700])
      expect((yield* second.member("job")).standby).toBeFalsy()
    })
  )

  it.effect.each(["timeout", "heartbeat"])("has its %s counted from when it gets it", (option) =>
    Effect.gen(function* () {
      const exclusive = yield* one
      const release = yield* occupy(exclusive)
      const app = yield* launch(Actor.layer(Actor.make("job", Effect.never, { exclusive, [option]: 1000 })))
      yield* advance(5000)
      yield* release
      expect(yield* app.finish).toMatchObject({ endedAt: 6000, errors: [expect.any(Cause.TimeoutError)] })
      expect(yield* isFree(exclusive)).toBe(true)
    })
  )

  it.effect("runs at its start when it gets it, and has no next run until then", () =>
    Effect.gen(function* () {
      const exclusive = yield* one
      const release = yield* occupy(exclusive)
      const calls = []
      const handle = () => Effect.map(Clock.currentTimeMillis, (now) => calls.push(now))
      const job = Actor.scheduled("job", { schedule: Schedule.spaced(1000), handle, runAtStart: true, exclusive })
      const app = yield* launch(Actor.layer(job))
      yield* advance(2500)
      expect((yield* app.member("job")).nextRunAt).toBeUndefined()
      yield* release
      yield* advance(1200)
      expect(calls).toEqual([2500, 3500])
    })
  )

  it.effect("keeps all of a group's actors waiting, and the application ready", () =>
    Effect.gen(function* () {
      const j = journal()
      const exclusive = yield* one
      const release = yield* occupy(exclusive)
      const inner = j.actor("inner", Effect.andThen(Actor.ready, Effect.never), { awaitReady: true })
      const app = yield* launch(Actor.layer(Actor.group("g", [inner], { exclusive })))
      expect([yield* app.ready, j.lines]).toEqual([true, []])
      yield* release
      expect([yield* app.ready, yield* app.state("g.inner")]).toEqual([true, "running"])
    })
  )
})

describe("the slot", () => {
  it.effect("is given back between restarts, after the run's finalizers", () =>
    Effect.gen(function* () {
      const j = journal()
      const exclusive = yield* one
      const body = Effect.andThen(
        Effect.addFinalizer(() => Effect.sleep(50)),
        Effect.delay(Effect.fail(new A()), 100)
      )
      yield* launch(Actor.layer(Actor.make("flaky", body, { exclusive, ...restartingEachSecond })))
      yield* launch(Actor.layer(j.actor("other", Effect.never, { exclusive })))
      yield* advance(500)
      expect(j.times).toEqual({ "begin other": 150 })
    })
  )

  it.effect("is given back at a pause once the work in hand has ended, and asked for again at the resume", () =>
    Effect.gen(function* () {
      const j = journal()
      const exclusive = yield* one
      const take = yield* Queue.unbounded()
      const handle = (message) => Effect.delay(j.note(message), 1000)
      const app = yield* launch(Actor.layer(Actor.consumer("w", { take, handle, exclusive, drain: true })))
      yield* Queue.offerAll(take, ["a", "b"])
      yield* settle
      yield* Effect.forkChild(app.inside(Lifecycle.pause("w")))
      yield* advance(999)
      expect(yield* isFree(exclusive)).toBe(false)
      yield* advance(5000)
      expect([j.lines, yield* app.state("w"), yield* isFree(exclusive)]).toEqual([["a"], "paused", true])
      const release = yield* occupy(exclusive)
      yield* app.inside(Lifecycle.resume("w"))
      yield* advance(5000)
      expect([j.lines, yield* app.member("w")]).toMatchObject([["a"], { state: "running", standby: true, restarts: 0 }])
      yield* release
      yield* advance(1000)
      expect([j.lines, (yield* app.stop).errors]).toEqual([["a", "b"], []])
    })
  )

  it.effect("is not asked for by an actor that was paused on standby", () =>
    Effect.gen(function* () {
      const j = journal()
      const exclusive = yield* one
      const release = yield* occupy(exclusive)
      const app = yield* launch(Actor.layer(j.actor("job", Effect.never, { exclusive, pause: Effect.void })))
      yield* app.inside(Lifecycle.pause("job"))
      yield* settle
      yield* release
      expect([j.lines, yield* isFree(exclusive)]).toEqual([[], true])
      yield* app.inside(Lifecycle.resume("job"))
      yield* settle
      expect(j.lines).toEqual(["begin job"])
    })
  )

  it.effect("is never lent to a call of the same throttle", () =>
    Effect.gen(function* () {
      const j = journal()
      const exclusive = yield* Throttle.make({ concurrency: 2 })
      const release = yield* occupy(exclusive)
      yield* launch(Actor.layer(Actor.make("job", exclusive.run(j.body("call")), { exclusive })))
      yield* advance(1000)
      expect(j.lines).toEqual([])
      yield* release
      expect(j.lines).toEqual(["begin call"])
    })
  )

  it.effect("that the actor's own call waits for makes a circle, which is a defect", () =>
    Effect.gen(function* () {
      const exclusive = yield* one
      const app = yield* launch(Actor.layer(Actor.make("job", exclusive.run(Effect.void), { exclusive })))
      const { errors } = yield* app.finish
      expect(errors.map(({ message }) => message)).toEqual([expect.stringMatching(/circle/)])
    })
  )

  it.effect("that a worker's handler waits for makes a circle too", () =>
    Effect.gen(function* () {
      const exclusive = yield* one
      const handle = () => exclusive.run(Effect.void)
      const worker = Actor.consumer("w", { take: Effect.void, handle, exclusive, onHandleFailure: "fail" })
      const { errors } = yield* (yield* launch(Actor.layer(worker))).finish
      expect(errors.map(({ message }) => message)).toEqual([expect.stringMatching(/circle/)])
    })
  )

  it.effect("of a group is given back at a pause without a drain of its workers", () =>
    Effect.gen(function* () {
      const exclusive = yield* one
      const take = yield* filled(1, 2, 3)
      const { calls, handle } = recorder()
      const inner = Actor.group("inner", [Actor.consumer("w", { take, handle, drain: true })])
      const app = yield* launch(Actor.layer(Actor.group("g", [inner], { exclusive })))
      yield* Effect.andThen(app.inside(Lifecycle.pause("g")), advance(5000))
      expect([yield* isFree(exclusive), calls]).toEqual([true, ["1 0-1000"]])
      yield* Effect.andThen(app.inside(Lifecycle.resume("g")), settle)
      expect([(yield* app.stop).errors, calls]).toEqual([[], ["1 0-1000", "2 5000-6000", "3 6000-7000"]])
    })
  )

  it.effect("is given back when a pause has waited for the grace, which is a problem", () =>
    Effect.gen(function* () {
      const logs = captureLogs()
      const exclusive = yield* one
      const actor = Actor.graceful("job", () => Effect.never, { exclusive, pause: Effect.void, grace: 1000 })
      const app = yield* Effect.provide(launch(Actor.layer(actor)), logs.layer)
      yield* app.inside(Lifecycle.pause("job"))
      yield* advance(999)
      expect(yield* isFree(exclusive)).toBe(false)
      yield* advance(1)
      expect([yield* isFree(exclusive), yield* app.state("job")]).toEqual([true, "paused"])
      expect(logs.text()).toMatch(/job did not end in time/)
    })
  )

  it.effect("of a group is given back at a pause, and its actors start again at the resume", () =>
    Effect.gen(function* () {
      const j = journal()
      const exclusive = yield* one
      const take = yield* Queue.unbounded()
      const app = yield* launch(
        Actor.layer(Actor.group("g", [Actor.consumer("w", { take, handle: j.note })], { exclusive }))
      )
      yield* app.inside(Lifecycle.pause("g"))
      yield* Queue.offer(take, "mail")
      yield* settle
      expect([yield* isFree(exclusive), yield* app.ready, j.lines]).toEqual([true, true, []])
      yield* app.inside(Lifecycle.resume("g"))
      yield* settle
      expect([yield* isFree(exclusive), yield* app.state("g.w"), j.lines]).toEqual([false, "running", ["mail"]])
    })
  )
})

describe("an error of the throttle", () => {
  const around = {
    "in its group": (worker, exclusive) => Actor.group("g", [Actor.group("inner", [worker])], { exclusive }),
    "that it has spawned": (worker, exclusive) =>
      Actor.make("g", Effect.andThen(Actor.spawn(worker), Effect.never), { exclusive })
  }
  for (const [where, enclose] of Object.entries(around)) {
    it.effect(`interrupts a worker ${where}, and is no more than a warning`, () =>
      Effect.gen(function* () {
        const logs = captureLogs()
        const { lose, state, throttle } = unreliable()
        const { calls, handle } = recorder()
        const worker = Actor.consumer("w", { take: yield* filled(1, 2, 3), handle, drain: true })
        const app = yield* Effect.provide(launch(Actor.layer(enclose(worker, throttle))), logs.layer)
        state.isDown = true
        yield* Effect.all([advance(500), lose, advance(5000)])
        expect([calls, yield* app.ready]).toEqual([["1 0-500"], true])
        expect(logs.lines.filter(({ level }) => level === "Error")).toEqual([])
        expect(logs.text()).toMatch(/w drops 1 message/)
      })
    )

    it.effect(`ends the drain of a worker ${where}, which makes the stop unclean`, () =>
      Effect.gen(function* () {
        const { lose, throttle } = unreliable()
        const { calls, handle } = recorder()
        const worker = Actor.consumer("w", { take: yield* filled(1, 2, 3), handle, drain: true })
        const app = yield* launch(Actor.layer(enclose(worker, throttle)))
        yield* Effect.all([app.inside(Lifecycle.shutdown()), advance(1500), lose])
        const { problems } = yield* app.finish
        expect([calls, problems]).toEqual([["1 0-1000", "2 1000-1500"], [expect.stringMatching(/^forced g.*w$/)]])
      })
    )
  }

  it.effect("leaves a spawned actor its grace if that has outlived the run", () =>
    Effect.gen(function* () {
      const { lose, state, throttle } = unreliable()
      const { calls, handle } = recorder()
      const scope = yield* Effect.scope
      const worker = Actor.consumer("w", { take: yield* filled(1), handle })
      const body = Effect.andThen(Scope.provide(Actor.spawn(worker), scope), Effect.never)
      const app = yield* launch(Actor.layer(Actor.make("g", body, { exclusive: throttle })))
      state.isDown = true
      yield* lose
      expect([(yield* app.stop).errors, calls]).toEqual([[], ["1 0-1000"]])
    })
  )

  it.effect("that ends a long run starts the count of failures afresh", () =>
    Effect.gen(function* () {
      const { lose, throttle } = unreliable()
      let runs = 0
      const body = Effect.suspend(() => (++runs % 2 === 1 ? Effect.fail(new A()) : Effect.never))
      const options = { exclusive: throttle, onFailure: "restart", maxFailures: 2 }
      const app = yield* launch(Actor.layer(Actor.make("job", body, options)))
      yield* Effect.all([advance("2 minutes"), lose, advance(1000)])
      expect([runs, yield* app.phase]).toEqual([4, "running"])
    })
  )

  it.effect("counts the message that it cut", () =>
    Effect.gen(function* () {
      const { lose, throttle } = unreliable()
      const take = yield* Queue.unbounded()
      const app = yield* launch(
        Actor.layer(Actor.consumer("w", { take, handle: () => Effect.never, exclusive: throttle }))
      )
      yield* Queue.offer(take, 1)
      yield* settle
      yield* lose
      expect((yield* app.stop).report.members).toMatchObject([{ path: "w", cut: 1 }])
    })
  )

  it.effect("interrupts the actor, is a warning, and sends it back to standby", () =>
    Effect.gen(function* () {
      const j = journal()
      const { lose, state, throttle } = unreliable()
      const actor = Actor.graceful("job", () => j.body("job"), { exclusive: throttle })
      const app = yield* launch(Actor.layer(actor), { grace: 100 })
      state.isDown = true
      yield* lose
      expect(j.lines).toEqual(["begin job", "end job"])
      yield* advance("1 minute")
      expect([yield* app.ready, yield* app.member("job")]).toMatchObject([
        true,
        { state: "running", standby: true, restarts: 0 }
      ])
      expect(state.calls).toBeLessThan(125)
      state.isDown = false
      yield* advance(1000)
      expect(j.count("begin job")).toBe(2)
    })
  )

  it.effect("is logged once while it stays the same", () =>
    Effect.gen(function* () {
      const logs = captureLogs()
      const { state, throttle } = unreliable()
      state.isDown = true
      const actor = Actor.make("job", Effect.never, { exclusive: throttle })
      const app = yield* Effect.provide(launch(Actor.layer(actor)), logs.layer)
      yield* advance(20_000)
      expect(logs.lines.filter(({ level }) => level === "Warn")).toHaveLength(1)
      expect((yield* app.stop).errors).toEqual([])
    })
  )

  it.effect("does not hide a failure of the interrupted run", () =>
    Effect.gen(function* () {
      const logs = captureLogs()
      const { lose, throttle } = unreliable()
      const body = Effect.onInterrupt(Effect.never, () => Effect.die(new Error("the finalizer broke")))
      yield* Effect.provide(launch(Actor.layer(Actor.make("job", body, { exclusive: throttle }))), logs.layer)
      yield* lose
      expect(logs.text()).toMatch(/the finalizer broke/)
    })
  )
})

describe("an Effect that makes the throttle", () => {
  it.effect("runs once for all restarts, and its Scope closes at the stop", () =>
    Effect.gen(function* () {
      const j = journal()
      const exclusive = Effect.andThen(
        Effect.acquireRelease(j.note("made"), () => j.note("closed")),
        one
      )
      const app = yield* launch(
        Actor.layer(Actor.make("job", Effect.fail(new A()), { exclusive, ...restartingEachSecond }))
      )
      yield* advance(3500)
      yield* app.stop
      expect(j.lines).toEqual(["made", "closed"])
    })
  )

  it.effect("fails the actor with its error", () =>
    Effect.gen(function* () {
      const error = new A()
      const app = yield* launch(Actor.layer(Actor.make("job", Effect.never, { exclusive: Effect.fail(error) })))
      expect((yield* app.finish).errors).toEqual([error])
    })
  )

  it.effect("is run again by a restart if it has failed", () =>
    Effect.gen(function* () {
      const j = journal()
      let tries = 0
      const exclusive = Effect.suspend(() => (tries++ === 0 ? Effect.fail(new A()) : one))
      yield* launch(Actor.layer(j.actor("job", Effect.never, { exclusive, ...restartingEachSecond })))
      yield* advance(1000)
      expect(j.lines).toEqual(["begin job"])
    })
  )

  it.effect("may use the application's services", () =>
    Effect.gen(function* () {
      const j = journal()
      const exclusive = Effect.andThen(Lifecycle.phase, one)
      yield* launch(Layer.provide(Actor.layer(j.actor("job", Effect.never, { exclusive })), j.subsystem("db")))
      expect(j.lines).toEqual(["open db", "begin job"])
    })
  )
})
