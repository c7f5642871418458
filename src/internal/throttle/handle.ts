/**
 * Makes the `Throttle` that users get from an `Admission`, and finds the `Admission` in it again.
 */
import * as Effect from "effect/Effect"
import type { Admission } from "./admission.ts"
import { type Throttle, TypeId } from "./types.ts"

/** A property that the type does not show. A copy such as `{ ...throttle, run }` keeps it. */
const AdmissionId: unique symbol = Symbol.for("effect-ensemble/Throttle/Admission")

type Handle = Throttle & { readonly [AdmissionId]?: Admission }

export const admissionOf = (throttle: Throttle<unknown>): Admission | undefined => (throttle as Handle)[AdmissionId]

/** The signature of each `make` adds the errors that its options allow. */
export const toThrottle = (admission: Admission): Handle => ({
  [TypeId]: TypeId,
  [AdmissionId]: admission,
  run: (effect, options) => admission.run(effect, options),
  pause: (duration, key) => Effect.suspend(() => admission.pause(duration, key)),
  resize: (limits) => Effect.sync(() => admission.resize(limits)),
  stats: Effect.sync(() => admission.stats())
})
