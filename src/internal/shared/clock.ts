/**
 * Short cuts past `Clock` for the paths that every task or message takes. They apply only if nobody has replaced it.
 */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"

export const systemClock: Clock.Clock = Context.get(Context.empty(), Clock.Clock)

/** Reads a monotonic time in milliseconds, for durations that are only reported. The Clock's BigInt is slow to make. */
export const roughStopwatch = (clock: Clock.Clock): (() => number) => {
  if (clock === systemClock && typeof performance === "object") {
    const system = performance
    return () => system.now()
  }
  const origin = clock.monotonicTimeNanosUnsafe()
  return () => Number(clock.monotonicTimeNanosUnsafe() - origin) / 1e6
}
