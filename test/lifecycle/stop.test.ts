import { describe, expect, it } from "@effect/vitest"
import { Cause, Context, Duration, Effect, Exit, Fiber, Layer, ManagedRuntime } from "effect"
import { Actor, Lifecycle } from "effect-ensemble"
import { A, advance, B, errors, hang, journal, launch, plain, quiet, settle } from "../support/application.ts"
import { captureLogs } from "../support/logs.ts"

const limits = { grace: 10_000, cleanup: 4000 }

it.effect("a database that two actors share opens once, and closes after both and their finalizers", () =>
  Effect.gen(function* () {
    const j = journal()
    const db = j.subsystem("db")
    const worker = (name, millis) =>
      Actor.layer(
        Actor.make(
          name,
          Effect.andThen(
            Effect.addFinalizer(() => Effect.delay(j.note(`released ${name}`), millis)),
            Effect.never
          )
        )
      ).pipe(Layer.provide(db))
    const { endedAt, report } = yield* (yield* launch(Layer.mergeAll(worker("a", 2000), worker("b", 1000)))).stop
    expect(j.lines).toEqual(["open db", "released b", "released a", "close db"])
    expect(endedAt).toBe(2000)
    expect(report.members.map(({ ending, path, stopMillis }) => [path, ending, stopMillis])).toEqual([
      ["db", "stopped", 0],
      ["a", "stopped", 2000],
      ["b", "stopped", 1000]
    ])
  })
)

it.effect("through the warning phase readiness is false, notify has run, and everything still serves", () =>
  Effect.gen(function* () {
    const j = journal()
    const app = yield* launch(
      Layer.provide(Actor.layer(j.actor("api")), j.subsystem("registry", { notify: () => j.note("notify") })),
      { delay: 5000 }
    )
    expect(yield* app.ready).toBe(true)
    yield* app.inside(Lifecycle.shutdown("deploy"))
    expect([yield* app.phase, yield* app.ready]).toEqual(["warning", false])
    const { report } = yield* app.finish
    expect(j.times).toMatchObject({ notify: 0, "end api": 5000, "close registry": 5000 })
    expect(report.reason).toEqual({ _tag: "Requested", label: "deploy" })
  })
)

it.effect("a subsystem closes after its notify, and one that fails or hangs does not cost it its close", () =>
  Effect.gen(function* () {
    const j = journal()
    const app = Layer.mergeAll(
      j.subsystem("slow", { notify: () => Effect.sleep(2000) }),
      j.subsystem("failing", { notify: () => Effect.fail(new A()) }),
      j.subsystem("stuck", { notify: () => hang })
    )
    const { problems } = yield* (yield* launch(app, limits)).stop
    expect(j.times).toMatchObject({ "close failing": 0, "close slow": 2000, "close stuck": 10_000 })
    expect(problems).toEqual(["failed failing", "forced stuck"])
  })
)

it.effect("when one close hangs, the others run, run returns on time, and the log and the error name it", () => {
  const logs = captureLogs()
  return Effect.gen(function* () {
    const j = journal()
    const app = Lifecycle.inOrder(j.subsystem("db"), j.subsystem("broker", { close: hang }), j.subsystem("api"))
    const { endedAt, endings, errors } = yield* (yield* launch(app, limits)).stop
    expect(j.times).toMatchObject({ "close api": 0, "close broker": 0, "close db": 12_000 })
    expect(endedAt).toBe(12_000)
    expect(endings).toEqual({ db: "stopped", broker: "abandoned", api: "stopped" })
    expect(errors[0].message).toContain("broker did not end in time, and was abandoned")
    expect(logs.lines.map((line) => line.text)).toEqual([
      "Stopping: requested",
      "Still waiting for broker to stop, after 5 s",
      "Still waiting for broker to stop, after 10 s",
      "broker did not end in time, and was abandoned"
    ])
  }).pipe(Effect.provide(logs.layer))
})

it.effect("a plain Layer that hangs keeps no member from closing, in order", () => {
  const logs = captureLogs()
  return Effect.gen(function* () {
    const j = journal()
    const inner = Layer.provide(
      plain(Effect.never),
      Lifecycle.inOrder(j.subsystem("db"), Actor.layer(j.actor("worker")))
    )
    const { endedAt, errors } = yield* (yield* launch(inner, limits)).stop
    expect(j.lines.slice(2)).toEqual(["end worker", "close db"])
    expect(endedAt).toBe(12_000)
    expect(errors[0].message).toContain("A Layer that is no member did not end in time")
    expect(logs.text()).toContain("Still waiting for a Layer that is no member, after 5 s")
  }).pipe(Effect.provide(logs.layer))
})

it.effect("a member inside an adopted Layer that hangs is closed all the same", () =>
  Effect.gen(function* () {
    const j = journal()
    const app = Lifecycle.adopt("repo", Layer.provide(plain(Effect.never), j.subsystem("db")))
    const { endings } = yield* (yield* launch(app, limits)).stop
    expect(endings).toEqual({ repo: "abandoned", "repo.db": "stopped" })
    expect(j.count("close db")).toBe(1)
  })
)

it.effect("ten slow members share one deadline, and each gets its close", () =>
  Effect.gen(function* () {
    const j = journal()
    const names = Array.from({ length: 10 }, (_, n) => `s${n}`)
    const app = Lifecycle.inOrder(...names.map((name) => j.subsystem(name, { close: Effect.sleep("1 minute") })))
    const { endedAt, problems } = yield* (yield* launch(app, { ...limits, delay: 1000 })).stop
    expect(endedAt).toBeLessThanOrEqual(15_000)
    expect(j.lines.slice(10)).toEqual(names.toReversed().map((name) => `close ${name}`))
    expect([j.times["close s8"], j.times["close s7"], j.times["close s6"]]).toEqual([13_000, 14_000, 14_500])
    expect(problems).toHaveLength(10)
  })
)

it.effect("a ShutdownError prints ten problems, and counts the rest", () =>
  Effect.gen(function* () {
    const failing = Array.from({ length: 12 }, (_, n) =>
      journal().subsystem(`s${n}`, { close: Effect.fail({ code: n }) })
    )
    const { errors } = yield* (yield* launch(Lifecycle.inOrder(...failing))).stop
    expect(errors[0].message.split("\n").slice(-2)).toEqual(['  s2 failed: {"code":2}', "  and 2 more"])
  })
)

it.effect("closeTimeout bounds one close, long before the grace is up", () =>
  Effect.gen(function* () {
    const j = journal()
    const app = Lifecycle.inOrder(
      j.subsystem("db"),
      j.subsystem("stuck", { close: hang, closeTimeout: 1000 }),
      j.subsystem("slow", { close: Effect.never, closeTimeout: 1000 })
    )
    const { endedAt, problems } = yield* (yield* launch(app)).stop
    expect([endedAt, j.times["close db"], problems]).toEqual([2000, 2000, ["forced slow", "abandoned stuck"]])
  })
)

it.effect("a close that is under way when the grace ends may finish, and the stop is clean", () =>
  Effect.gen(function* () {
    const { endedAt, exit } = yield* (yield* launch(journal().subsystem("db", { close: Effect.sleep(11_000) }), limits))
      .stop
    expect([Exit.isSuccess(exit), endedAt]).toEqual([true, 11_000])
  })
)

it.effect("with no time at all, every member still gets its close", () =>
  Effect.gen(function* () {
    const j = journal()
    const app = Lifecycle.inOrder(j.subsystem("a"), j.subsystem("b", { close: hang }), j.subsystem("c"))
    const { endedAt, problems } = yield* (yield* launch(app, { grace: 0, cleanup: 0 })).stop
    expect([endedAt, j.lines.slice(3), problems]).toEqual([0, ["close c", "close b", "close a"], ["abandoned b"]])
  })
)

it.effect("with an infinite grace nothing is forced", () =>
  Effect.gen(function* () {
    const slow = Actor.graceful("slow", (stopping) => Effect.andThen(stopping, Effect.sleep("5 minutes")))
    const { endedAt, exit } = yield* (yield* launch(Actor.layer(slow), { grace: Duration.infinity })).stop
    expect([Exit.isSuccess(exit), endedAt]).toEqual([true, 300_000])
  })
)

it.effect("force skips the warning and the drain, and still runs the closes", () =>
  Effect.gen(function* () {
    const j = journal()
    const deaf = Actor.graceful("deaf", () => j.body("deaf"))
    const app = yield* launch(Layer.provide(Actor.layer(deaf), j.subsystem("db", { notify: () => j.note("notify") })), {
      delay: 5000
    })
    yield* app.inside(Lifecycle.shutdown("now", { force: true }))
    const { endedAt, problems } = yield* app.finish
    expect([endedAt, j.lines.slice(2), problems]).toEqual([0, ["end deaf", "close db"], ["forced deaf"]])
  })
)

it.effect("a second request changes nothing, unless it forces", () =>
  Effect.gen(function* () {
    const app = yield* launch(Layer.empty, { delay: 5000 })
    yield* app.inside(Effect.all([Lifecycle.shutdown("first"), Lifecycle.shutdown("second")]))
    yield* advance(1000)
    expect(yield* app.phase).toBe("warning")
    yield* app.inside(Lifecycle.shutdown("third", { force: true }))
    const { endedAt, report } = yield* app.finish
    expect([endedAt, report.reason.label]).toEqual([1000, "first"])
  })
)

describe("an actor fails with A, and a close then", () => {
  for (const [how, close] of Object.entries({ "fails with B": Effect.fail, dies: Effect.die })) {
    it.effect(`${how}: catchTag sees A, and B is in the ShutdownError and the log`, () => {
      const logs = captureLogs()
      return Effect.gen(function* () {
        const b = new B()
        const app = Layer.provide(
          Actor.layer(Actor.make("worker", Effect.fail(new A()))),
          journal().subsystem("db", { close: close(b) })
        )
        expect(yield* Effect.catchTag(Lifecycle.run(app), "A", () => Effect.succeed("caught"))).toBe("caught")
        const [, { problems, report }] = errors(yield* Effect.exit(Lifecycle.run(app)))
        expect(problems.map(({ cause, path }) => [path, Cause.squash(cause)])).toEqual([["db", b]])
        expect(report.reason).toEqual({ _tag: "Failed", path: "worker" })
        expect(logs.text()).toContain("db failed: B")
      }).pipe(Effect.provide(logs.layer))
    })
  }
})

it.effect("a plain finalizer that dies is in the ShutdownError", () =>
  Effect.gen(function* () {
    const j = journal()
    const { errors } = yield* (yield* launch(Layer.provide(plain(Effect.die("boom")), j.subsystem("db")))).stop
    expect(errors[0].message).toContain("Something that is no member failed: boom")
    expect(j.count("close db")).toBe(1)
  })
)

it.effect("an actor that fails in the background ends the application, and is logged before the drain", () => {
  const logs = captureLogs()
  return Effect.gen(function* () {
    const error = new A()
    const app = yield* launch(Actor.layer(Actor.make("worker", Effect.delay(Effect.fail(error), "1 minute"))), {
      delay: 5000
    })
    yield* advance("1 minute")
    expect(logs.lines).toEqual([
      { level: "Error", text: "Stopping: worker failed: A", annotations: { path: "worker" } }
    ])
    expect((yield* app.finish).errors).toEqual([error])
  }).pipe(Effect.provide(logs.layer))
})

it.effect("interrupting run drains in the same way, and it ends as interrupted", () =>
  Effect.gen(function* () {
    const j = journal()
    const batcher = Actor.graceful("batcher", (stopping) =>
      Effect.flatMap(stopping, ({ _tag }) => Effect.delay(j.note(_tag), 1000))
    )
    const app = yield* launch(Layer.provide(Actor.layer(batcher), j.subsystem("db")), { delay: 2000 })
    app.fiber.interruptUnsafe()
    const { endedAt, exit } = yield* app.finish
    expect([Cause.hasInterruptsOnly(exit.cause), endedAt]).toEqual([true, 3000])
    expect(j.lines).toEqual(["open db", "Interrupted", "close db"])
  })
)

it.effect("an interrupted run keeps what went wrong in its stop", () =>
  Effect.gen(function* () {
    const app = yield* launch(journal().subsystem("db", { close: Effect.fail(new B()) }))
    app.fiber.interruptUnsafe()
    const { exit, problems } = yield* app.finish
    expect([Exit.hasInterrupts(exit), problems]).toEqual([true, ["failed db"]])
  })
)

describe("use and layer", () => {
  const Db = Context.Service("Db")
  const database = (j) =>
    Lifecycle.subsystem("db", {
      provides: Db,
      bootstrap: Effect.as(j.note("open"), "connection"),
      close: (value) => j.note(`close ${value}`)
    })

  it.effect("use gives the effect's value, after the stop", () =>
    Effect.gen(function* () {
      const j = journal()
      expect(yield* Lifecycle.use(database(j), Db)).toBe("connection")
      expect(j.lines).toEqual(["open", "close connection"])
    })
  )

  it.effect("use fails with the effect's error, or the start's", () =>
    Effect.gen(function* () {
      const j = journal()
      expect(yield* Effect.flip(Lifecycle.use(database(j), Effect.fail("mine")))).toBe("mine")
      expect(yield* Effect.flip(Lifecycle.use(Layer.effectDiscard(Effect.fail("start")), j.note("ran")))).toBe("start")
      expect(j.lines).toEqual(["open", "close connection"])
    })
  )

  it.effect("a stop from elsewhere interrupts use's effect before its services close", () =>
    Effect.gen(function* () {
      const j = journal()
      const exit = yield* Effect.exit(
        Lifecycle.use(database(j), j.body("script", Effect.andThen(Lifecycle.shutdown(), Effect.never)))
      )
      expect(Cause.hasInterruptsOnly(exit.cause)).toBe(true)
      expect(j.lines).toEqual(["open", "begin script", "end script", "close connection"])
      const early = yield* Effect.exit(Lifecycle.use(Actor.layer(Actor.make("once", Effect.void)), j.note("ran")))
      expect([Cause.hasInterruptsOnly(early.cause), j.count("ran")]).toEqual([true, 0])
    })
  )

  it.effect("use's effect is abandoned if it cannot be interrupted", () =>
    Effect.gen(function* () {
      const j = journal()
      const fiber = yield* Effect.forkChild(
        Effect.flip(Lifecycle.use(database(j), Effect.andThen(Lifecycle.shutdown(), hang)))
      )
      yield* advance("25 seconds")
      expect((yield* Fiber.join(fiber)).message).toContain("The effect of Lifecycle.use did not end in time")
      expect(j.lines).toEqual(["open", "close connection"])
    })
  )

  it("layer works under ManagedRuntime", async () => {
    const j = journal()
    const runtime = ManagedRuntime.make(Layer.provide(Lifecycle.layer(database(j)), captureLogs().layer))
    expect(await runtime.runPromise(Effect.all([Db, Lifecycle.phase]))).toEqual(["connection", "running"])
    expect(j.lines).toEqual(["open"])
    await runtime.dispose()
    expect(j.lines).toEqual(["open", "close connection"])
  })

  it.effect("layer fails with a start's error", () =>
    Effect.gen(function* () {
      const layer = Lifecycle.layer(Lifecycle.subsystem("db", { bootstrap: Effect.fail("down") }))
      expect(yield* Effect.flip(Layer.build(layer))).toBe("down")
    })
  )

  it.effect("under layer a later failure stops the application, and is logged", () => {
    const logs = captureLogs()
    return Effect.gen(function* () {
      const j = journal()
      const worker = Actor.layer(Actor.make("worker", Effect.delay(Effect.fail(new A()), 1000)))
      yield* Layer.build(Lifecycle.layer(Layer.provide(worker, database(j))))
      yield* advance(1000)
      yield* settle
      expect(j.lines).toEqual(["open", "close connection"])
      expect(logs.text()).toContain("The application has stopped A")
    }).pipe(Effect.provide(logs.layer))
  })
})

it.effect("a notify that hangs leaves close half of its closeTimeout", () =>
  Effect.gen(function* () {
    const j = journal()
    const close = Effect.delay(j.note("closed"), 10)
    const app = yield* launch(j.subsystem("db", { notify: () => Effect.never, closeTimeout: 5000, close }))
    expect([(yield* app.stop).problems, j.times.closed]).toEqual([["forced db"], 2510])
  })
)

it.effect("a subsystem can still open in warning and in draining", () =>
  Effect.gen(function* () {
    const j = journal()
    const app = yield* launch(j.subsystem("db", { close: Effect.sleep(1000) }), { delay: 5000 })
    const borrow = (name) => Effect.exit(app.inside(Effect.provide(Effect.void, j.subsystem(name))))
    yield* app.inside(Lifecycle.shutdown())
    yield* borrow("early")
    yield* advance(5000)
    yield* borrow("late")
    expect(j.lines).toEqual(["open db", "open early", "close early", "close db", "open late", "close late"])
  })
)

it.effect("a member that was abandoned earlier makes the stop unclean only if it still runs", () =>
  Effect.gen(function* () {
    const slow = Actor.make("slow", Effect.uninterruptible(Effect.sleep("50 seconds")))
    const app = yield* launch(Actor.layer(Actor.group("g", [Actor.make("stuck", hang)]), slow))
    const commands = ["g", "slow"].map((path) => Effect.flip(app.inside(Lifecycle.stop(path))))
    const stopping = yield* Effect.forkChild(Effect.all(commands, { concurrency: 2 }))
    yield* advance("1 minute")
    expect((yield* Fiber.join(stopping)).map(({ reason }) => reason)).toEqual(["Failed", "Failed"])
    expect((yield* app.stop).problems).toEqual(["abandoned g.stuck"])
  })
)

it.effect("use fails if an actor that its effect spawned has failed to stop", () =>
  Effect.gen(function* () {
    const batcher = Actor.graceful("batcher", (stopping) => Effect.andThen(stopping, Effect.fail(new A())))
    const error = yield* Effect.flip(Lifecycle.use(Layer.empty, Effect.scoped(Actor.spawn(batcher))))
    expect(error.problems.map(({ cause, path }) => [path, Cause.squash(cause)._tag])).toEqual([["batcher", "A"]])
  })
)

it.effect("by default the drain lasts 20 seconds, and the first step of the cleanup half of 5", () =>
  Effect.gen(function* () {
    expect((yield* (yield* launch(journal().subsystem("db", { close: hang }))).stop).endedAt).toBe(22_500)
  }).pipe(quiet)
)
