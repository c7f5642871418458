import { Cause, Clock, Effect, Exit, Fiber } from "effect"
import type * as Group from "effect-ensemble/Group"
import { TestClock } from "effect/testing"

/** Runs an Effect to its end under TestClock. `at` is how long it took. */
export const finish = <A, E, R>(effect: Effect.Effect<A, E, R>) =>
  Effect.gen(function* () {
    const began = yield* Clock.currentTimeMillis
    const timed = Effect.zipWith(Effect.exit(effect), Clock.currentTimeMillis, (exit, now) => ({
      exit,
      at: now - began
    }))
    const fiber = yield* Effect.forkChild(timed, { startImmediately: true })
    for (let round = 0; round < 100 && fiber.pollUnsafe() === undefined; round++) yield* TestClock.adjust("1 hour")
    if (fiber.pollUnsafe() === undefined) throw new Error("It never ended")
    return yield* Fiber.join(fiber)
  })

/** As `finish`, for an Effect that must succeed. */
export const succeed = <A, E, R>(effect: Effect.Effect<A, E, R>) =>
  Effect.flatMap(finish(effect), ({ at, exit }) => Effect.map(exit, (value) => ({ at, value })))

export const after = <A>(millis: number, value?: A) => Effect.as(Effect.sleep(millis), value as A)

export const failAfter = <E>(millis: number, error: E) => Effect.andThen(Effect.sleep(millis), Effect.fail(error))

export const range = (length: number) => Array.from({ length }, (_, index) => index)

/** A Cause's reasons in order: an error as itself, a defect as `{ died }`, an interruption as `"interrupt"`. */
export const reasons = (of: Exit.Exit<unknown, unknown> | Cause.Cause<unknown>): Array<any> => {
  const cause = Cause.isCause(of) ? of : Exit.isFailure(of) ? of.cause : Cause.empty
  return cause.reasons.map((one) =>
    one._tag === "Fail" ? one.error : one._tag === "Die" ? { died: one.defect } : "interrupt"
  )
}

/** The message of the defect that an Effect ends with. */
export const defectOf = <R>(effect: Effect.Effect<unknown, unknown, R>) =>
  Effect.map(Effect.exit(effect), (exit): string => reasons(exit)[0]?.died?.message ?? "no defect")

export const tags = (outcomes: ReadonlyArray<{ readonly _tag: string }>) => outcomes.map((outcome) => outcome._tag)

/** Counts how many Effects are inside `track` at once. */
export const gauge = () => {
  const self = {
    now: 0,
    peak: 0,
    entered: 0,
    track: <A, E, R>(effect: Effect.Effect<A, E, R>) =>
      Effect.acquireUseRelease(
        Effect.sync(() => {
          self.entered++
          self.peak = Math.max(self.peak, ++self.now)
        }),
        () => effect,
        () => Effect.sync(() => self.now--)
      )
  }
  return self
}

/** An endless source that tells how far it was pulled, and whether it was closed. */
export const counter = () => {
  const state = { pulled: 0, closed: false }
  function* count() {
    try {
      while (true) yield state.pulled++
    } finally {
      state.closed = true
    }
  }
  return Object.assign(state, { items: count() })
}

/** Every string that is an error or a defect anywhere in an Exit, a Cause, a GroupError, a report or a list of those. */
export const errorsIn = (value: any): Array<string> => {
  if (typeof value === "string") return [value]
  if (Array.isArray(value)) return value.flatMap(errorsIn)
  if (Cause.isCause(value)) return errorsIn(reasons(value).filter((reason) => reason !== "interrupt"))
  if (typeof value !== "object" || value === null) return []
  return errorsIn(
    Exit.isExit(value) && Exit.isSuccess(value) ? value.value : (value.failures ?? value.cause ?? value.died)
  )
}

export type Probe = ReturnType<typeof probe>

/** Builds tasks that tell what they hold and what they have raised. */
export const probe = () => {
  const self = {
    open: 0,
    raised: [] as Array<string>,
    tasks: [] as Array<Group.Task<unknown, unknown>>,
    outcomes: [] as Array<Group.Outcome<unknown, unknown>>,
    hold: <A, E, R>(use: Effect.Effect<A, E, R>, cleanup: Effect.Effect<unknown, any> = Effect.void) =>
      Effect.acquireUseRelease(
        Effect.sync(() => self.open++),
        () => use,
        () =>
          Effect.ensuring(
            cleanup,
            Effect.sync(() => self.open--)
          )
      ),
    /** Uninterruptible, so that what is recorded has in fact been raised. */
    raise: (kind: "Fail" | "Die", error: string) =>
      Effect.uninterruptible(
        Effect.suspend(() => {
          self.raised.push(error)
          return kind === "Fail" ? Effect.fail(error) : Effect.die(error)
        })
      ),
    keep: (task: Group.Task<unknown, unknown>) => (self.tasks.push(task), Effect.void),
    read: (outcome: Group.Outcome<unknown, unknown>) => (self.outcomes.push(outcome), Effect.void)
  }
  return self
}

/** A linear congruential generator, read from its high bits. */
export const generator = (seed: number) => {
  let state = Math.imul(seed + 1, 0x9e3779b1)
  const below = (bound: number) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0
    return Math.floor((state / 2 ** 32) * bound)
  }
  return { below, pick: <const A>(...choices: Array<A>) => choices[below(choices.length)] }
}

export type Random = ReturnType<typeof generator>
