/**
 * A throttle's time, in milliseconds since it was made, and a timer on it. Both come from `Clock`.
 */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as Scheduler from "effect/Scheduler"

/** It is monotonic, so setting the system's clock neither refills a rate nor prolongs a pause. */
export const stopwatch = (context: Context.Context<never>): (() => number) => {
  const clock = Context.get(context, Clock.Clock)
  const origin = clock.monotonicTimeNanosUnsafe()
  return () => Number(clock.monotonicTimeNanosUnsafe() - origin) / 1e6
}

/** A timer that may ring early, so `ring` must look at the time and set it again. */
export class Alarm {
  private at = Infinity
  private sleeper: Fiber.Fiber<void> | undefined = undefined
  private readonly fork: (effect: Effect.Effect<void>) => Fiber.Fiber<void>
  private readonly ring: () => void

  constructor(context: Context.Context<never>, ring: () => void) {
    // A yield before the sleep has begun would make it end late.
    this.fork = Effect.runForkWith(Context.add(context, Scheduler.PreventSchedulerYield, true))
    this.ring = ring
  }

  /** Makes sure that it rings by `at`. */
  set(at: number, now: number): void {
    if (at >= this.at) return
    this.clear()
    this.at = at
    const sleeper = (this.sleeper = this.fork(Effect.sleep(Duration.millis(Math.max(1, Math.ceil(at - now))))))
    sleeper.addObserver(() => {
      if (this.sleeper !== sleeper) return
      this.clear()
      this.ring()
    })
  }

  clear(): void {
    const { sleeper } = this
    this.at = Infinity
    this.sleeper = undefined
    sleeper?.interruptUnsafe()
  }
}
