/**
 * How a handler learns that its server has begun to drain.
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"

export const Draining: Context.Reference<Effect.Effect<void>> = Context.Reference("effect-ensemble/Server/Draining", {
  defaultValue: (): Effect.Effect<void> => Effect.never
})

export const draining: Effect.Effect<void> = Effect.flatten(Draining)
