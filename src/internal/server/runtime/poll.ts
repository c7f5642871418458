/**
 * Waits until the runtime has looked at the network.
 */
import type { Undo } from "./intercept.ts"

/** Deno runs one immediate after another without looking. It does look while it waits for a timer. */
const needsTimer = process.versions.deno !== undefined

export const afterPoll = (action: () => void): Undo => {
  if (needsTimer) {
    const timer = setTimeout(action, 2)
    return () => clearTimeout(timer)
  }
  const immediate = setImmediate(action)
  return () => clearImmediate(immediate)
}
