/**
 * Holds the SQLite queue to `MAX_BACKLOG`. A count reads an index from end to end, so a long queue is not counted for each
 * event. Between counts this process adds the events that it stores, and so it never thinks the queue shorter than its
 * own events make it.
 */
import * as Effect from "effect/Effect"

export interface Room {
  readonly isLeft: Effect.Effect<boolean, unknown>
  /** For each event that is stored. */
  readonly use: Effect.Effect<void>
}

/** A count is good for this many times as long as it took, which keeps counting to a hundredth of the time. */
const restRatio = 100

export const makeRoom = (backlog: Effect.Effect<number, unknown>, maxBacklog: number): Room => {
  let held = 0
  let countAt = 0
  const count = Effect.gen(function* () {
    const began = performance.now()
    held = yield* backlog
    const ended = performance.now()
    countAt = ended + Math.min((ended - began) * restRatio, 10_000)
  })
  return {
    isLeft: Effect.suspend(() =>
      Effect.map(performance.now() < countAt ? Effect.void : count, () => held < maxBacklog)
    ),
    use: Effect.sync(() => {
      held++
    })
  }
}
