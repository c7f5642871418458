/**
 * Connects the process: signals in, exit code out.
 *
 * {@link runMain} takes the place of `NodeRuntime.runMain`. The first signal begins the stop of a Lifecycle, and each
 * further one skips a phase, so a process can always be ended. {@link stream} and {@link wait} give a signal another
 * meaning, and {@link layerTest} lets a test send them.
 *
 * @module
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { dual } from "effect/Function"
import * as Layer from "effect/Layer"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import * as Check from "./internal/shared/options.ts"
import * as Main from "./internal/signals/main.ts"
import type { Options, Signal } from "./internal/signals/model.ts"
import { checkSignalMap, defaultSignals, signalRule } from "./internal/signals/names.ts"
import { CurrentRouter, Router } from "./internal/signals/router.ts"
import { testSource } from "./internal/signals/source.ts"
import { Stops } from "./internal/signals/stops.ts"

export type { Ending, Options, Signal, SignalMap } from "./internal/signals/model.ts"

/**
 * Runs a program as the process's main fiber, and exits with a code that tells how it ended.
 *
 * **Details**
 *
 * | Ending | Exit code |
 * | --- | --- |
 * | success, or a clean stop of `Lifecycle.run` | `process.exitCode`, else 0 |
 * | any other effect, cut short by signal N | 128 + N |
 * | a failure, also of an application in `Lifecycle.layer` | its `Runtime.errorExitCode`, else 1 |
 * | anything forced, abandoned or uncaught | 1 |
 *
 * Stopping signals within 500 ms are one request, because tools such as npm pass on a Ctrl+C that the terminal has
 * delivered too. A request also stops a Lifecycle that starts later. An effect with no Lifecycle is interrupted by the
 * first request, and abandoned by the second.
 *
 * **Example**
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Lifecycle, Signals } from "effect-ensemble"
 *
 * const Db = Lifecycle.subsystem("db", { close: () => Effect.log("closed") })
 *
 * Lifecycle.use(Db, Effect.log("migrating")).pipe(Signals.runMain)
 * ```
 */
export const runMain: {
  (options?: Options): <A, E>(effect: Effect.Effect<A, E>) => void
  <A, E>(effect: Effect.Effect<A, E>, options?: Options): void
} = dual((args) => Effect.isEffect(args[0]), Main.runMain)

const bufferSize = 64

/** Sends these signals to a Queue, in place of stopping anything, until the Scope closes. */
const claim = (
  caller: string,
  signals: ReadonlyArray<Signal>
): Effect.Effect<Queue.Dequeue<Signal>, never, Scope.Scope> =>
  Effect.gen(function* () {
    for (const signal of signals) Check.checkValue(caller, "a signal", signal, signalRule)
    const claimed = signals.length > 0 ? signals : (Object.keys(defaultSignals) as Array<Signal>)
    const router = yield* CurrentRouter
    const queue = yield* Queue.sliding<Signal>(bufferSize)
    yield* Effect.acquireRelease(
      Effect.sync(() => router.claim(claimed, (signal) => Queue.offerUnsafe(queue, signal))),
      (release) => Effect.sync(release)
    )
    return queue
  })

/**
 * The given signals as they arrive, or the four that stop a process if none is given. While the Stream runs they do not
 * begin a stop. A reader that lags keeps the latest 64.
 *
 * **Example**
 *
 * ```ts no-run
 * import { Effect, Stream } from "effect"
 * import { Actor, Signals } from "effect-ensemble"
 *
 * const reloader = Actor.make("reloader", Stream.runForEach(Signals.stream("SIGHUP"), () => Effect.log("reloading")))
 *
 * Signals.runMain(Actor.run([reloader]))
 * ```
 */
export const stream = (...signals: ReadonlyArray<Signal>): Stream.Stream<Signal> =>
  Stream.unwrap(Effect.map(claim("Signals.stream", signals), Stream.fromQueue))

/**
 * Waits for one of the signals, and gives its name. It claims them meanwhile, as {@link stream} does. Copies of a SIGINT
 * or SIGTERM that it took are dropped for 500 ms more, so they do not stop what comes next.
 *
 * **Example**
 *
 * ```ts no-run
 * import { Effect } from "effect"
 * import { Signals } from "effect-ensemble"
 *
 * Effect.gen(function* () {
 *   yield* Effect.log("Recording. Press Ctrl+C to save.")
 *   const signal = yield* Signals.wait()
 *   yield* Effect.log(`Saving after ${signal}`)
 * }).pipe(Signals.runMain)
 * ```
 */
export const wait = (...signals: ReadonlyArray<Signal>): Effect.Effect<Signal> =>
  Effect.scoped(Effect.flatMap(claim("Signals.wait", signals), Queue.take))

/** The requirement of {@link send}, which {@link layerTest} meets. */
export interface TestSignals {
  readonly "~effect-ensemble/Signals/TestSignals": true
}

const TestRouter = Context.Service<TestSignals, Router>("effect-ensemble/Signals/TestSignals")

/**
 * Stands in for the process in a test. Lifecycles, {@link stream} and {@link wait} get their signals from {@link send},
 * by the rules of {@link runMain}, timed by the `Clock`. Here, two different signals are always two requests.
 *
 * **Example**
 *
 * ```ts
 * import { Effect, Fiber, Layer } from "effect"
 * import { Lifecycle, Signals } from "effect-ensemble"
 *
 * const test = Effect.gen(function* () {
 *   const app = yield* Effect.forkChild(Lifecycle.run(Layer.empty), { startImmediately: true })
 *   yield* Signals.send("SIGUSR2")
 *   console.log((yield* Fiber.join(app)).reason) // { _tag: "Signal", signal: "SIGUSR2", label: "upgrade" }
 * })
 *
 * await test.pipe(Effect.provide(Signals.layerTest({ signals: { SIGUSR2: "upgrade" } })), Effect.runPromise)
 * ```
 */
export const layerTest = (options?: Pick<Options, "signals">): Layer.Layer<TestSignals> =>
  Layer.effectContext(
    Effect.clockWith((clock) =>
      Effect.sync(() => {
        Check.check("Signals.layerTest", options, { signals: Check.object })
        checkSignalMap("Signals.layerTest", options?.signals)
        const stops = new Stops()
        const router = new Router(testSource(clock), options?.signals ?? defaultSignals, stops)
        return Context.add(Main.servicesOf(router, stops), TestRouter, router)
      })
    )
  )

/**
 * Delivers a signal under {@link layerTest}. The process gets none.
 *
 * **Example**
 *
 * ```ts
 * import { Effect, Fiber } from "effect"
 * import { Signals } from "effect-ensemble"
 *
 * const test = Effect.gen(function* () {
 *   const waiting = yield* Effect.forkChild(Signals.wait("SIGHUP"), { startImmediately: true })
 *   yield* Signals.send("SIGHUP")
 *   console.log(yield* Fiber.join(waiting)) // SIGHUP
 * })
 *
 * await test.pipe(Effect.provide(Signals.layerTest()), Effect.runPromise)
 * ```
 */
export const send = (signal: Signal): Effect.Effect<void, never, TestSignals> =>
  TestRouter.useSync((router) => {
    Check.checkValue("Signals.send", "the signal", signal, signalRule)
    router.receive(signal)
  })
