/**
 * An Effect of the user's, with its types erased. The public signatures keep track of them.
 */
import type * as Effect from "effect/Effect"

export type Work = Effect.Effect<unknown, unknown, unknown>
