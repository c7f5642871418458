import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Layer, Queue, Scope, Stream } from "effect"
import { Actor, Lifecycle } from "effect-ensemble"
import { A, advance, defectOf, errors, hang, journal, launch, plain, quiet } from "../support/application.ts"

const paths = (app) => Effect.map(app.inside(Lifecycle.status), ({ members }) => members.map(({ path }) => path))

describe("work in flight opens a subsystem during the drain, and closes it before its own services", () => {
  it.effect.each([
    [
      "a handler",
      (work) => Actor.layer(Actor.consumer("c", { take: Stream.make(1), handle: () => Effect.delay(work, 1000) }))
    ],
    ["a graceful actor", (work) => Actor.layer(Actor.graceful("g", (stopping) => Effect.andThen(stopping, work)))],
    ["an actor's finalizer", (work) => Actor.layer(Actor.make("a", Effect.ensuring(Effect.never, work)))],
    ["a close", (work) => Lifecycle.subsystem("s", { close: () => work })],
    ["a bootstrap's release", (work) => Lifecycle.subsystem("s", { bootstrap: Effect.addFinalizer(() => work) })],
    ["a plain finalizer", plain]
  ])("%s", ([, make]) =>
    Effect.gen(function* () {
      const j = journal()
      const upload = j.subsystem("upload", { bootstrap: Effect.sleep(100), close: Effect.sleep(100) })
      const app = yield* launch(Layer.provide(make(Effect.provide(j.note("work"), upload)), j.subsystem("db")))
      expect((yield* app.stop).errors).toEqual([])
      expect(j.lines).toEqual(["open db", "open upload", "work", "close upload", "close db"])
    }).pipe(quiet)
  )
})

it.effect.each([
  ["a close", (work) => Lifecycle.subsystem("s", { close: () => work })],
  ["a plain finalizer", plain]
])("%s opens a subsystem while a stop calls the start off", ([, make]) =>
  Effect.gen(function* () {
    const j = journal()
    const first = make(Effect.provide(j.note("work"), j.subsystem("upload")))
    const app = yield* launch(Lifecycle.inOrder(first, j.subsystem("slow", { bootstrap: Effect.never })))
    expect((yield* app.stop).errors).toEqual([])
    expect(j.lines).toEqual(["open upload", "work", "close upload"])
  }).pipe(quiet)
)

it.effect("an actor's Layer that work provides to itself runs during the drain", () =>
  Effect.gen(function* () {
    const j = journal()
    const helper = Actor.layer(
      j.actor("helper", Effect.all([Effect.delay(Actor.ready, 100), Effect.never]), { awaitReady: true })
    )
    const app = yield* launch(Lifecycle.subsystem("s", { close: () => Effect.provide(j.note("work"), helper) }))
    expect((yield* app.stop).errors).toEqual([])
    expect(j.lines).toEqual(["begin helper", "work", "end helper"])
  }).pipe(quiet)
)

it.effect("what a close opens in a Scope that outlives the application is closed all the same", () =>
  Effect.gen(function* () {
    const j = journal()
    const scope = yield* Scope.make()
    const leaks = (name, inner) => j.subsystem(name, { close: Layer.buildWithScope(inner, scope) })
    const app = yield* launch(leaks("first", leaks("second", j.subsystem("third"))))
    expect((yield* app.stop).errors).toEqual([])
    expect(j.lines.filter((line) => line.startsWith("close"))).toEqual(["close first", "close second", "close third"])
  }).pipe(quiet)
)

it.effect("a subsystem that opened during the drain is held to the deadline, and named", () =>
  Effect.gen(function* () {
    const upload = Lifecycle.subsystem("upload", { close: () => hang })
    const app = yield* launch(plain(Effect.provide(Effect.void, upload)), { grace: 1000, cleanup: 1000 })
    const { endedAt, problems } = yield* app.stop
    expect([endedAt, problems]).toEqual([1500, ["abandoned upload"]])
  }).pipe(quiet)
)

it.effect("a subsystem cannot open once the application has stopped, and says so", () =>
  Effect.gen(function* () {
    const app = yield* launch(Layer.empty)
    yield* app.stop
    const message = yield* defectOf(app.inside(Effect.provide(Effect.void, Lifecycle.subsystem("late"))))
    expect(message).toBe('Cannot open "late": the application has stopped')
  }).pipe(quiet)
)

it.effect.each([
  ["while the application runs", Layer.empty],
  ["while it is still starting", Lifecycle.subsystem("slow", { bootstrap: Effect.sleep("1 minute") })]
])("jobs that provide one subsystem at once each get their own, %s", ([, beside]) =>
  Effect.gen(function* () {
    const j = journal()
    const jobs = yield* Queue.unbounded()
    const browser = j.subsystem("browser")
    const handle = (millis) => Effect.provide(Effect.sleep(millis), browser)
    const worker = Actor.layer(Actor.consumer("worker", { take: jobs, handle, concurrency: 3 }))
    const app = yield* launch(Layer.merge(worker, beside))
    yield* Effect.andThen(Queue.offerAll(jobs, [1000, 2000, 3000]), advance(0))
    expect(yield* paths(app)).toEqual(
      expect.arrayContaining(["worker.browser", "worker.browser#2", "worker.browser#3"])
    )
    yield* advance("1 minute")
    expect([j.count("open browser"), j.count("close browser")]).toEqual([3, 3])
    expect((yield* paths(app)).filter((path) => path.includes("browser"))).toEqual([])
  }).pipe(quiet)
)

it.effect("an adopted Layer and an actor's Layer get a suffix too, and their members follow it", () =>
  Effect.gen(function* () {
    const app = yield* launch(Layer.empty)
    const both = Layer.merge(
      Lifecycle.adopt("pool", Lifecycle.subsystem("link")),
      Actor.layer(Actor.group("g", [Actor.make("a", Effect.never)]))
    )
    for (const _ of [1, 2]) yield* Effect.forkChild(app.inside(Effect.provide(Effect.never, both)))
    yield* advance(0)
    expect((yield* paths(app)).toSorted()).toEqual(
      ["pool", "pool.link", "pool#2", "pool#2.link", "g", "g.a", "g#2", "g#2.a"].toSorted()
    )
  }).pipe(quiet)
)

describe("a subsystem that a command stops before it is ready", () => {
  const slow = Lifecycle.subsystem("cache", { bootstrap: Effect.never })

  it.effect("fails the start, which says so", () =>
    Effect.gen(function* () {
      const app = yield* launch(slow)
      yield* app.inside(Lifecycle.stop("cache"))
      expect((yield* app.finish).errors.map(({ message }) => message)).toEqual([
        "cache was stopped before it was ready"
      ])
    }).pipe(quiet)
  )

  it.effect("fails only the work that provided it at run time", () =>
    Effect.gen(function* () {
      const app = yield* launch(Layer.empty)
      const work = yield* Effect.forkChild(app.inside(Effect.provide(Effect.void, slow)))
      yield* Effect.all([advance(0), app.inside(Lifecycle.stop("cache")), advance(0)])
      expect(errors(work.pollUnsafe())[0].message).toBe("cache was stopped before it was ready")
      expect(Exit.isSuccess((yield* app.stop).exit)).toBe(true)
    }).pipe(quiet)
  )
})

describe("readiness", () => {
  it.effect.each([
    [false, "unavailable"],
    [true, "available"],
    [0, "available"]
  ])("a check that gives %s is %s", ([result, availability]) =>
    Effect.gen(function* () {
      const app = yield* launch(Lifecycle.subsystem("cache", { check: () => Effect.succeed(result) }))
      expect([(yield* app.member("cache")).availability, yield* app.ready]).toEqual([availability, result !== false])
    })
  )

  it.effect("a member with critical: false is degraded where it would be unready, with all that is inside it", () =>
    Effect.gen(function* () {
      const failing = { check: () => Effect.fail(new A()) }
      const app = yield* launch(
        Layer.mergeAll(
          Lifecycle.subsystem("cache", { ...failing, critical: false }),
          Lifecycle.subsystem("search", { critical: false }),
          Lifecycle.adopt("mail", Lifecycle.subsystem("smtp", failing), { critical: false }),
          Lifecycle.subsystem("db")
        )
      )
      yield* app.inside(Lifecycle.stop("search"))
      const { members, ready } = yield* app.inside(Lifecycle.status)
      expect([ready, Object.fromEntries(members.map(({ availability, path }) => [path, availability]))]).toEqual([
        true,
        { cache: "degraded", search: "degraded", mail: "available", "mail.smtp": "degraded", db: "available" }
      ])
      yield* app.inside(Lifecycle.pause("db"))
      expect(yield* app.ready).toBe(false)
    }).pipe(quiet)
  )
})
