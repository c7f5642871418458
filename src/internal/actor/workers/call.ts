/**
 * A call of the handler by a source that wraps it. The call waits for its turn, and ends as its message's job does.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type { AnyCause } from "../../shared/causes.ts"
import type { AnyFiber } from "../../shared/fiber.ts"
import type { Work } from "../../shared/work.ts"
import { DescribeWait, type Place } from "../../stacks/place.ts"
import type { Take } from "./intake.ts"
import type { Caller, Job } from "./jobs.ts"
import type { Settings } from "./settings.ts"

/** What a call needs of its worker. */
export interface Callee {
  /** Gives the job that the message is part of, unless it has been given back. */
  accept(caller: Caller): Job | undefined
  /** The message is in hand, and its handler may begin. */
  proceed(): void
  leave(job: Job, caller: Caller, exit: Exit.Exit<unknown, unknown>): void
}

/** What a stack says that a call waits for. */
export const placeOf = (path: string, { kind, orderKey }: Settings): Place => {
  const what = kind === "batcher" ? "the batch" : orderKey === undefined ? "a slot" : "the key order"
  return { [DescribeWait]: () => `${what} of "${path}"` }
}

export const call = (take: Take, details: ReadonlyArray<unknown>, place: Place, callee: Callee): Work =>
  Effect.withFiber((fiber: AnyFiber) => {
    let end: ((exit: Exit.Exit<unknown, unknown>) => void) | undefined
    const turn = Effect.callback<unknown, unknown, unknown>(
      (resume) => {
        let isWaiting = true
        const caller: Caller = {
          fiber,
          details,
          resume: (work) => {
            isWaiting = false
            resume(work)
          },
          giveBack: () => {
            take.expectInterruption()
            caller.resume(Effect.interrupt)
          },
          noteFailure: (cause: AnyCause) => take.noteFailure(cause)
        }
        const job = callee.accept(caller)
        if (job === undefined) return caller.giveBack()
        end = (exit) => {
          // Its source has given up on it, and what the source makes of that is no failure to take.
          if (isWaiting) take.noteFailure(Cause.empty)
          callee.leave(job, caller, exit)
        }
        callee.proceed()
      },
      { blockedOn: place }
    )
    return Effect.onExit(turn, (exit) => Effect.sync(() => end?.(exit)))
  })
