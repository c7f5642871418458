// In a file of its own, so that this function is the first through which a stack meets the file.
import { Effect } from "effect"

export const defaults = { used: 0 }

export const withDefaults = Effect.fnUntraced(function* (first = defaults.used++, { second = defaults.used++ } = {}) {
  yield* Effect.as(Effect.never, first + second)
})
