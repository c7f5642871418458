/**
 * The public types of what a group gives, which `Group.ts` exports.
 */
import type * as Cause from "effect/Cause"
import type * as Effect from "effect/Effect"

/** A forked task. */
export interface Task<out A, out E = never> {
  /**
   * Waits for the task's value. If it was cancelled or skipped, this interrupts the joiner. A failure counts against
   * the group even if it is caught here.
   */
  readonly join: Effect.Effect<A, E>
  /** Waits for the task's outcome, whatever it is. */
  readonly await: Effect.Effect<Outcome<A, E>>
  /** Interrupts the task and waits for it, or skips it if it has not started. That does not fail its group. */
  readonly cancel: Effect.Effect<void>
}

/** What every outcome has. */
interface Ended {
  /** The item's position in the input, or the fork's among the group's forks. */
  readonly index: number
  /** With its suffix, if the name was taken: `fetch#2`. */
  readonly name: string | undefined
  /** More than one only with `retry`. Zero if it was skipped. */
  readonly attempts: number
}

/** How a task ended. */
export type Outcome<A, E = never> = Outcome.Succeeded<A> | Outcome.Failed<E> | Outcome.Interrupted | Outcome.Skipped

/** The cases of an {@link Outcome}. */
export declare namespace Outcome {
  /** It gave a value. */
  export interface Succeeded<out A> extends Ended {
    readonly _tag: "Succeeded"
    readonly value: A
  }
  /** Its last attempt failed, died or timed out. */
  export interface Failed<out E> extends Ended {
    readonly _tag: "Failed"
    readonly cause: Cause.Cause<E>
  }
  /** It started, and then was cancelled, was stopped with its group, or interrupted itself. */
  export interface Interrupted extends Ended {
    readonly _tag: "Interrupted"
  }
  /** It never started, or its throttle never admitted it. */
  export interface Skipped extends Ended {
    readonly _tag: "Skipped"
  }
}

/** A task that failed. */
export interface Failure<out E> {
  readonly index: number
  readonly name: string | undefined
  readonly cause: Cause.Cause<E>
}

/**
 * Why a group ended: it ran out of tasks, even if some failed (`"completed"`); failures stopped it (`"failed"`); it
 * reached `maxSuccesses` (`"satisfied"`) or its `"deadline"`; or it was `"cancelled"`.
 */
export type Reason = "completed" | "failed" | "satisfied" | "deadline" | "cancelled"

/** What became of a group's tasks. Each list is in input order. With `discard`, only `failures` has entries. */
export interface Report<out A, out E = never> {
  readonly outcomes: ReadonlyArray<Outcome<A, E>>
  readonly successes: ReadonlyArray<A>
  readonly failures: ReadonlyArray<Failure<E>>
  readonly reason: Reason
}

/** How many tasks are in each state. */
export interface Progress {
  /** The sum of the others: an array's length, or else the tasks that are known so far. */
  readonly total: number
  readonly queued: number
  /** Started and not ended. That includes a task that waits for a join, a retry or its throttle. */
  readonly running: number
  readonly succeeded: number
  readonly failed: number
  readonly interrupted: number
  readonly skipped: number
}
