/**
 * Brings the four kinds of a consumer's `take` into one form.
 */
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import * as Scheduler from "effect/Scheduler"
import * as Stream from "effect/Stream"
import * as Options from "../shared/options.ts"
import type { Work } from "./definition.ts"

export type Deliver = (message: unknown, ...details: ReadonlyArray<unknown>) => Work

export interface Source {
  /** Takes one message and passes it to `deliver`. It fails with `Done` when there are no more. */
  readonly next: (deliver: Deliver) => Work
  /** For a Stream: how many messages are left of the chunk that it has given up. */
  readonly buffered?: () => number
}

export const rule: Options.Rule = Options.rule(
  "an Effect, a Queue, a Stream, or a function that wraps the handler",
  (take) => Effect.isEffect(take) || Queue.isDequeue(take) || Stream.isStream(take) || typeof take === "function"
)

/** Far more steps than an atomic take has, and few enough that a source which never waits lets timers run. */
const unbrokenSteps = 100_000

/**
 * A fiber can be interrupted wherever the scheduler makes it yield, and that could be between taking a message and
 * delivering it. So it yields only where `take` itself waits.
 */
const atomically =
  (take: Work): Source["next"] =>
  (deliver) =>
    Effect.withFiber((fiber) => {
      const usual = fiber.getRef(Scheduler.MaxOpsBeforeYield)
      return take.pipe(
        Effect.flatMap((message) => Effect.provideService(deliver(message), Scheduler.MaxOpsBeforeYield, usual)),
        Effect.provideService(Scheduler.MaxOpsBeforeYield, unbrokenSteps)
      )
    })

const fromStream = (stream: Stream.Stream<unknown, unknown, unknown>): Effect.Effect<Source, never, unknown> =>
  Effect.map(Stream.toPull(stream), (pull) => {
    let chunk: ReadonlyArray<unknown> = []
    let index = 0
    const buffered = (): number => chunk.length - index
    const refill = Effect.map(pull, (next) => {
      chunk = next
      index = 1
      return next[0]
    })
    return {
      buffered,
      next: atomically(Effect.suspend(() => (buffered() > 0 ? Effect.succeed(chunk[index++]) : refill)))
    }
  })

export const open = (take: unknown): Effect.Effect<Source, never, unknown> => {
  if (Queue.isDequeue(take)) return Effect.succeed({ next: atomically(Queue.take(take)) })
  if (Effect.isEffect(take)) return Effect.succeed({ next: atomically(take) })
  if (Stream.isStream(take)) return fromStream(take)
  return Effect.succeed({ next: (deliver) => Effect.suspend(() => (take as Source["next"])(deliver)) })
}
