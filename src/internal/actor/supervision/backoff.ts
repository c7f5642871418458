/**
 * An actor's way through its `restart` Schedule.
 */
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Pull from "effect/Pull"
import * as Random from "effect/Random"
import * as Schedule from "effect/Schedule"
import { limitOf } from "../../shared/options.ts"
import type { Definition } from "../definition.ts"
import type { Outcome } from "./policy.ts"

const firstDelay = 100
const longestDelay = 30_000

/** The delay also grows after successful runs, but only failures count towards giving up. */
const defaultRestart = (maxFailures: number): Schedule.Schedule<number, Outcome> =>
  Schedule.fromStep(
    Effect.sync(() => {
      let restarts = 0
      let failures = 0
      return (_: number, outcome: Outcome) => {
        failures = outcome._tag === "Success" ? 0 : failures + 1
        if (failures >= maxFailures) return Cause.done(restarts)
        const delay = Math.min(firstDelay * 2 ** restarts++, longestDelay)
        return Effect.map(Random.nextBetween(0.8, 1.2), (jitter): [number, Duration.Duration] => [
          restarts,
          Duration.millis(Math.min(Math.round(delay * jitter), longestDelay))
        ])
      }
    })
  )

type Restart = Schedule.Schedule<unknown, Outcome, never, unknown>
type Step = (now: number, outcome: Outcome) => Pull.Pull<[unknown, Duration.Duration], never, unknown, unknown>

export class Backoff {
  attempts = 0
  private readonly schedule: Restart
  private step: Step | undefined

  constructor({ maxFailures, restart }: Definition["options"]) {
    this.schedule = restart ?? defaultRestart(limitOf(maxFailures, 10))
  }

  /** The milliseconds to wait after this outcome. It fails with `Done` when the Schedule has ended. */
  *next(now: number, outcome: Outcome): Effect.gen.Return<number, Cause.Done<unknown>, unknown> {
    this.attempts++
    this.step ??= yield* Schedule.toStep(this.schedule)
    const [, delay] = yield* this.step(now, outcome)
    return Duration.toMillis(delay)
  }
}
