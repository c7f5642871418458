/**
 * A Schedule as a source, whose messages are its times. A worker takes only with a free slot, so the Schedule is
 * stepped after each call, and calls never overlap.
 */
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Pull from "effect/Pull"
import * as Schedule from "effect/Schedule"
import { wait } from "../../shared/flag.ts"
import type { Work } from "../../shared/work.ts"
import type { RunHandle } from "../runHandle.ts"
import type { AnySchedule } from "./settings.ts"
import type { Source } from "./source.ts"

type Step = (now: number, input: undefined) => Pull.Pull<[unknown, Duration.Duration], unknown, unknown, unknown>

interface Time {
  /** In milliseconds since the epoch. */
  readonly at: number
  /** How far ahead it was when the Schedule gave it. */
  readonly delay: number
}

const minute = 60_000

/** How late a call may still begin: a busy event loop must not cost one, and a suspended process must not make one up. */
const toleranceOf = ({ delay }: Time): number => Math.min(Math.max(delay / 2, 1000), minute)

class Timetable implements Source {
  readonly kind = "schedule"
  private readonly run: RunHandle
  private readonly clock: Clock.Clock
  private readonly step: Step
  private owesFirstCall: boolean
  /** The latest time that the Schedule gave. */
  private latest: Time | undefined
  /** That time, until it is served or skipped. It outlasts a pause. */
  private next: Time | undefined

  constructor(run: RunHandle, clock: Clock.Clock, step: Step, runAtStart: boolean) {
    this.run = run
    this.clock = clock
    this.step = step
    this.owesFirstCall = runAtStart
  }

  take(): Work {
    return Effect.ensuring(
      Effect.gen(() => this.awaitTime()),
      Effect.sync(() => this.run.setNextRunAt(undefined))
    )
  }

  private now(): number {
    return this.clock.currentTimeMillisUnsafe()
  }

  private *stepOnce(): Effect.gen.Return<Time, unknown, unknown> {
    const now = this.now()
    const delay = Duration.toMillis((yield* this.step(now, undefined))[1])
    return (this.latest = { at: now + delay, delay })
  }

  /** `Schedule.fixed` answers an overrun with no delay. One that never waits, such as `recurs`, means it. */
  private *plan(): Effect.gen.Return<Time, unknown, unknown> {
    const before = this.latest
    const time = yield* this.stepOnce()
    const isOverrun = time.delay === 0 && before !== undefined && before.delay > 0 && time.at > before.at + before.delay
    return isOverrun ? yield* this.stepOnce() : time
  }

  /** Timers stand still while a machine sleeps, so a long wait looks at the clock now and then. */
  private *sleepUntil(at: number): Effect.gen.Return<void> {
    if (at < Infinity) this.run.setNextRunAt(Math.ceil(at))
    for (let left = at - this.now(); left > 0; left = at - this.now()) {
      yield* Effect.sleep(Math.ceil(left > 2 * minute ? left / 2 : left))
    }
  }

  private *awaitTime(): Effect.gen.Return<void, unknown, unknown> {
    const { gate, path, stopping } = this.run
    if (this.owesFirstCall) {
      this.owesFirstCall = false
      return
    }
    if (this.next !== undefined && this.next.at < this.now()) this.next = undefined
    while (true) {
      const time = (this.next ??= yield* this.plan())
      yield* this.sleepUntil(time.at)
      this.next = undefined
      const late = this.now() - time.at
      // A stop or a pause interrupts this take only on the next turn.
      if (stopping.isSet) return yield* Effect.never
      if (gate.isClosed) yield* wait([gate.changed.next])
      else if (late <= toleranceOf(time)) return
      else yield* Effect.logWarning(`${path} skips a call, whose time passed ${Math.round(late)} ms ago`)
    }
  }
}

export const open = (
  run: RunHandle,
  schedule: AnySchedule,
  runAtStart: boolean
): Effect.Effect<Source, never, unknown> =>
  Clock.clockWith((clock) =>
    Effect.map(Schedule.toStep(schedule), (step) => new Timetable(run, clock, step, runAtStart))
  )
