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
import { CurrentHost } from "./internal/lifecycle/host.ts"
import * as Check from "./internal/shared/options.ts"
import { CurrentHub, Hub } from "./internal/signals/hub.ts"
import * as Main from "./internal/signals/main.ts"
import type { Options, Signal } from "./internal/signals/model.ts"
import { checkSignalMap, defaultSignals, signalRule } from "./internal/signals/names.ts"

export type { Ending, Options, Signal, SignalMap } from "./internal/signals/model.ts"

/**
 * Runs a program as the process's main fiber, and exits with a code that tells how it ended.
 *
 * **Details**
 *
 * | Ending | Exit code |
 * | --- | --- |
 * | success, or a clean stop of `Lifecycle.run` | 0 |
 * | any other effect, cut short by signal N | 128 + N |
 * | a failure | its `Runtime.errorExitCode`, else 1 |
 * | anything forced, abandoned or uncaught | 1 |
 *
 * The same signal twice within 500 ms is one signal, because npm relays a Ctrl+C that the terminal has delivered too.
 * An effect with no Lifecycle is interrupted by the first signal, and abandoned by the second.
 */
export const runMain: {
  (options?: Options): <A, E>(effect: Effect.Effect<A, E>) => void
  <A, E>(effect: Effect.Effect<A, E>, options?: Options): void
} = dual((args) => Effect.isEffect(args[0]), Main.runMain)

const bufferSize = 64

const claim = (
  caller: string,
  signals: ReadonlyArray<Signal>
): Effect.Effect<Queue.Dequeue<Signal>, never, Scope.Scope> =>
  Effect.gen(function* () {
    for (const signal of signals) Check.checkValue(caller, "a signal", signal, signalRule)
    const claimed = signals.length > 0 ? signals : (Object.keys(defaultSignals) as Array<Signal>)
    const hub = yield* CurrentHub
    const queue = yield* Queue.sliding<Signal>(bufferSize)
    yield* Effect.acquireRelease(
      Effect.sync(() => hub.claim(claimed, (signal) => Queue.offerUnsafe(queue, signal))),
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

/** Waits for one of the signals, and gives its name. It claims them meanwhile, as {@link stream} does. */
export const wait = (...signals: ReadonlyArray<Signal>): Effect.Effect<Signal> =>
  Effect.scoped(Effect.flatMap(claim("Signals.wait", signals), Queue.take))

/** The requirement of {@link send}, which {@link layerTest} meets. */
export interface TestSignals {
  readonly "~effect-ensemble/Signals/TestSignals": true
}

const TestHub = Context.Service<TestSignals, Hub>("effect-ensemble/Signals/TestSignals")

/**
 * Stands in for the process in a test. Lifecycles, {@link stream} and {@link wait} get their signals from {@link send},
 * by the same rules as under {@link runMain}, timed by the `Clock`.
 */
export const layerTest = (options?: Pick<Options, "signals">): Layer.Layer<TestSignals> =>
  Layer.effectContext(
    Effect.clockWith((clock) =>
      Effect.sync(() => {
        Check.check("Signals.layerTest", options, { signals: Check.object })
        checkSignalMap("Signals.layerTest", options?.signals)
        const hub = new Hub({ now: () => clock.currentTimeMillisUnsafe(), listen: () => () => {} })
        hub.stopOn(options?.signals ?? defaultSignals)
        return Context.make(TestHub, hub).pipe(Context.add(CurrentHub, hub), Context.add(CurrentHost, hub.applications))
      })
    )
  )

/** Delivers a signal under {@link layerTest}. The process gets none. */
export const send = (signal: Signal): Effect.Effect<void, never, TestSignals> =>
  TestHub.useSync((hub) => {
    Check.checkValue("Signals.send", "the signal", signal, signalRule)
    hub.receive(signal)
  })
