/**
 * Tells whether a fiber is inside an uninterruptible region. An interruption that is pending when such a region ends
 * discards the region's value, so a take must not be interrupted there. Effect has no public way to ask.
 */
import * as Effect from "effect/Effect"
import type { AnyFiber } from "./fiber.ts"

/** How often a fiber that is to be interrupted is looked at, while it is uninterruptible. */
export const interruptPollMillis = 50

/** Only meaningful if {@link canSeeUninterruptible}. */
export const isUninterruptible = (fiber: AnyFiber): boolean => "interruptible" in fiber && fiber.interruptible === false

let canSee: boolean | undefined

/** Whether this version of Effect keeps the field that {@link isUninterruptible} reads. It is tried once. */
export const canSeeUninterruptible = (): boolean => {
  const look = Effect.withFiber((fiber) => Effect.succeed(isUninterruptible(fiber)))
  return (canSee ??= Effect.runSync(Effect.uninterruptible(look)) && !Effect.runSync(look))
}

/** Whether the fiber was uninterruptible before a mask, as in a finalizer. `restore` then gives an Effect back as it is. */
export const wasUninterruptible = (restore: (work: Effect.Effect<void>) => Effect.Effect<void>): boolean =>
  restore(Effect.void) === Effect.void
