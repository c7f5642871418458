import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Layer } from "effect"
import { Lifecycle, Signals } from "effect-ensemble"
import { journal, launch, settle } from "../support/application.ts"
import { startNode } from "../support/process.ts"

const check = async ([, name, code, lines]) => {
  const ended = await startNode("test/signals/fixtures/requests.ts", [name]).exit
  expect(ended.output).not.toMatch(/Skipping|abandoned/)
  // Log lines begin with their time in brackets, and a stack's lines with a space.
  expect([ended.code, ended.output.match(/^[^[\s].*/gm) ?? []]).toEqual([code, lines])
}

const db = ["open db", "closed db"]
const migrator = ["open migrator", "closed migrator"]

describe("one request to stop is one", () => {
  it.for([
    ["whatever kinds of signal carry it", "kinds", 0, db],
    ["though the event loop was blocked between its signals", "blocked", 0, db],
    ["for an effect with no Lifecycle", "plainKinds", 130, ["released"]],
    ["for a script that waited for it, and then saves its work", "waited", 0, ["saved"]],
    ["for a script without runMain, which stops listening afterwards", "unhosted", 0, ["saved"]]
  ])("%s", check)
})

describe("a signal is not lost", () => {
  it.for([
    ["behind a claimed SIGINT whose listener did not want SIGTERM", "waitedForOne", 143, []],
    ["behind a request to reload", "reloaded", 143, []],
    ["to a listener, behind the signal that began the stop", "reloadInStop", 0, [...db, "SIGHUP"]],
    ["between two Lifecycles", "thenRun", 0, [...migrator, "SIGTERM"]],
    ["before a Lifecycle.layer", "thenLayer", 143, migrator],
    ["between a Lifecycle and plain work", "thenPlain", 143, [...migrator, "migrated"]],
    ["to a Lifecycle.use in a forked fiber", "forkedUse", 143, db],
    ["and does not skip a Lifecycle in a finalizer", "cleanup", 0, [...db, "open outbox", "flushed", "closed outbox"]]
  ])("%s", check)
})

it("an uncaught error stops a Lifecycle that starts later", () => check(["", "crashThenRun", 1, migrator]))

it.effect("under layerTest, a signal holds for each Lifecycle that starts later, and nothing of it is built", () =>
  Effect.gen(function* () {
    const j = journal()
    const first = yield* launch(Layer.empty)
    yield* Signals.send("SIGTERM")
    yield* first.finish
    const { reason } = yield* Lifecycle.run(j.subsystem("db"))
    const used = yield* Effect.forkChild(Lifecycle.use(j.subsystem("db"), Effect.void))
    yield* settle
    expect([reason.signal, Exit.hasInterrupts(yield* Fiber.await(used)), j.times]).toEqual(["SIGTERM", true, {}])
  }).pipe(Effect.provide(Signals.layerTest()))
)

it.effect("under layerTest, signals of two kinds are two requests", () =>
  Effect.gen(function* () {
    const app = yield* launch(journal().subsystem("db", { close: Effect.sleep(1000) }), { delay: 5000 })
    yield* Effect.all([Signals.send("SIGINT"), Signals.send("SIGTERM"), settle])
    expect(yield* app.phase).toBe("draining")
    yield* app.finish
  }).pipe(Effect.provide(Signals.layerTest()))
)

it.effect("a signal of any platform is accepted on this one", () =>
  Effect.gen(function* () {
    const app = yield* launch(Layer.empty)
    yield* Signals.send("SIGBREAK")
    expect((yield* app.finish).report.reason.label).toBe("windows")
  }).pipe(Effect.provide(Signals.layerTest({ signals: { SIGBREAK: "windows", SIGINFO: "bsd", SIGPWR: "linux" } })))
)
