/**
 * Gives one call of `serve` a place to run: as a member of the Lifecycle if there is one, else on its own.
 */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Latch from "effect/Latch"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as Actor from "../../../Actor.ts"
import { millis } from "../../shared/options.ts"
import { hasApplication } from "../application.ts"
import type { LayerOptions } from "../types.ts"

/** Runs `ready` once it serves, and drains when `stopping` completes. */
export type Body = (stopping: Effect.Effect<unknown>, ready: Effect.Effect<unknown>) => Effect.Effect<void, unknown>

const graceOf = (options: LayerOptions) => options.grace ?? options.gracefulShutdownTimeout

const asMember = (body: Body, options: LayerOptions, nth: number): Effect.Effect<void, never, Scope.Scope> => {
  const name = options.name ?? (nth === 1 ? "http" : `http-${nth}`)
  const actor = Actor.graceful(name, (stopping) => body(stopping, Actor.ready), {
    awaitReady: true,
    grace: graceOf(options)
  })
  const spawned = Effect.catch(Effect.asVoid(Actor.spawn(actor)), (error) => {
    if (error.reason === "Duplicate" && options.name === undefined) return asMember(body, options, nth + 1)
    return error.reason === "ShuttingDown" ? Effect.interrupt : Effect.die(error)
  })
  // The Lifecycle is there, and the member's error is in the type of the Layer.
  return spawned as Effect.Effect<void, never, Scope.Scope>
}

/** As `NodeHttpServer` has it. */
const defaultGrace = 20_000
const cleanup = "1 second"

const alone = Effect.fnUntraced(function* (body: Body, options: LayerOptions) {
  const stopping = Latch.makeUnsafe()
  const ready = Latch.makeUnsafe()
  const fiber = yield* body(stopping.await, ready.open).pipe(
    Effect.tapError((error) => (ready.isOpen() ? Effect.logError(error) : Effect.void)),
    Effect.ensuring(ready.open),
    Effect.forkDetach({ startImmediately: true })
  )
  const endsWithin = (limit: Duration.Input) =>
    Effect.map(Effect.timeoutOption(Effect.interruptible(Fiber.await(fiber)), limit), Option.isSome)

  yield* Effect.addFinalizer(
    Effect.fnUntraced(function* () {
      yield* stopping.open
      if (yield* endsWithin(millis(graceOf(options), defaultGrace))) return
      yield* Effect.logWarning("The HTTP server did not drain in time, and what was left is cut")
      fiber.interruptUnsafe()
      if (!(yield* endsWithin(cleanup))) yield* Effect.logWarning("An HTTP handler did not end, and was abandoned")
    })
  )
  yield* ready.await
  yield* Effect.orDie(fiber.pollUnsafe() ?? Effect.void)
}, Effect.uninterruptible)

/** Returns once `body` is ready. It stops with the current Scope. */
export const run = (body: Body, options: LayerOptions): Effect.Effect<void, never, Scope.Scope> =>
  Effect.flatMap(hasApplication, (has) => (has ? asMember(body, options, 1) : alone(body, options)))
