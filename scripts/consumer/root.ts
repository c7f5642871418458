// A user's program that needs only `effect`. `check-package.ts` copies it into an empty project.
import { Effect, Layer, type Stream } from "effect"
import { Actor, Group, Lifecycle, Signals, Throttle } from "effect-ensemble"

const work = Effect.gen(function* () {
  const throttle = yield* Throttle.make({ concurrency: 2 })
  const doubled = yield* Group.forEach(
    [1, 2, 3],
    (n) => (n > 0 ? Effect.succeed(n * 2) : Effect.fail("bad" as const)),
    {
      concurrency: 2,
      throttle
    }
  )
  yield* Effect.log(`doubled ${doubled.join()}`)
})

const Db = Lifecycle.subsystem("db", { close: () => Effect.log("db closed") })
const App = Actor.layer(Actor.make("work", work, { onFailure: "restart" })).pipe(Layer.provide(Db))
const program: Effect.Effect<Lifecycle.Report, "bad" | Lifecycle.ShutdownError> = Lifecycle.run(App)

// @ts-expect-error The actor's error is in the type, which it would not be if the declarations had not resolved.
export const withoutError: Effect.Effect<Lifecycle.Report, Lifecycle.ShutdownError> = program

// A library's declarations can name these types only if the package exports them.
export const logger = <M, E, R>(take: Stream.Stream<M, E, R>) => Actor.consumer("logger", { take, handle: Effect.log })

Signals.runMain(program)
