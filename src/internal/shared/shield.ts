/**
 * Tells whether a fiber is inside an uninterruptible region. An interruption that is pending when such a region ends
 * discards the region's value, so a take must not be interrupted there. Effect has no public way to ask.
 */
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"

/** Only meaningful if {@link canSeeShields}. */
export const isShielded = (fiber: Fiber.Fiber<unknown, unknown>): boolean =>
  "interruptible" in fiber && fiber.interruptible === false

let canSee: boolean | undefined

/** Whether this version of Effect keeps the field that {@link isShielded} reads. It is tried once. */
export const canSeeShields = (): boolean => {
  const look = Effect.withFiber((fiber) => Effect.succeed(isShielded(fiber)))
  return (canSee ??= Effect.runSync(Effect.uninterruptible(look)) && !Effect.runSync(look))
}

/** Where the fiber was uninterruptible already, as in a finalizer, a mask's `restore` gives an Effect back as it is. */
export const wasUninterruptible = (restore: (work: Effect.Effect<void>) => Effect.Effect<void>): boolean =>
  restore(Effect.void) === Effect.void
