/**
 * The public face of an `Admission`.
 */
import * as Effect from "effect/Effect"
import type { Admission } from "./admission.ts"
import { type Throttle, TypeId } from "./types.ts"

/** The signature of each `make` adds the errors that its options allow. */
export const toThrottle = (admission: Admission): Throttle => ({
  [TypeId]: TypeId,
  run: (effect, options) => admission.run(effect, options),
  pause: (duration, key) => Effect.suspend(() => admission.pause(duration, key)),
  resize: (limits) => Effect.sync(() => admission.resize(limits)),
  stats: Effect.sync(() => admission.stats())
})
