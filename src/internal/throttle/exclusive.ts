/**
 * Slots that are never lent.
 */
import * as Effect from "effect/Effect"
import { CurrentCall } from "./call.ts"

/** Run first inside a call, it makes that call keep its slots: the calls inside it queue like any other. */
export const keepSlots: Effect.Effect<void> = Effect.withFiber((fiber) => {
  fiber.getRef(CurrentCall)?.keepSlots()
  return Effect.void
})
