/**
 * A Node server under watch, as Effects: its end, its drain and its cut.
 */
import * as Data from "effect/Data"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import type * as Net from "node:net"
import * as Lifecycle from "../../Lifecycle.ts"
import { CurrentApplication } from "../lifecycle/application.ts"
import * as Drain from "./drain.ts"
import { describe } from "./listen.ts"
import { isDisconnecting } from "./port.ts"

/** The server on `address` ended though nobody had asked it to stop. `cause` is the error that it emitted, if any. */
export class EndedError extends Data.TaggedError("EndedError")<{
  readonly address: string
  readonly cause: unknown
}> {
  override get message(): string {
    const how = this.cause === undefined ? "was closed while it should have served" : `failed: ${describe(this.cause)}`
    return `The server on ${this.address} ${how}`
  }
}

export interface Watched {
  /** Completes when the server emits an error, with that error, or stops listening. */
  readonly ended: Effect.Effect<unknown>
  /** Completes when the last connection has closed. Interrupting it ends the wait, not the drain. */
  readonly drain: Effect.Effect<void>
  /** Destroys what is left, and returns how many connections were in use. Only the first call does anything. */
  readonly cut: Drain.Drain["cut"]
}

/** `onDraining` is called once the port is free, and at the latest before the cut. */
export const watch = (server: Net.Server, linger: number, onDraining: () => void): Watched => {
  const ended = Deferred.makeUnsafe<unknown>()
  const onEnd = (error?: unknown) => void Deferred.doneUnsafe(ended, Effect.succeed(error))
  const drain = Drain.make(server, linger, onEnd)
  const drained = Latch.makeUnsafe()
  let state: "serving" | "draining" | "cut" = "serving"
  server.on("error", onEnd)

  return {
    ended: Deferred.await(ended),
    drain: Effect.suspend(() => {
      if (state === "serving") {
        state = "draining"
        drain.begin(onDraining, () => drained.openUnsafe())
      }
      return drained.await
    }),
    cut: (lastWord) => {
      if (state === "cut") return 0
      state = "cut"
      // A `listen` that has just failed says so on the next tick, and unheard that would be an uncaught exception.
      setImmediate(() => server.off("error", onEnd))
      onDraining()
      const count = drain.cut(lastWord)
      drained.openUnsafe()
      return count
    }
  }
}

/** How long requests in flight get when the server has failed. No stop has begun then, so no deadline applies. */
const graceAfterError = "5 seconds"

/** The worker is meant to exit, so the whole application stops, and the server drains in its turn. */
const stopApplication = (stopping: Effect.Effect<unknown>): Effect.Effect<unknown> =>
  Effect.flatMap(Effect.serviceOption(CurrentApplication), (lifecycle) =>
    lifecycle._tag === "None"
      ? Effect.void
      : Lifecycle.shutdown("cluster disconnect").pipe(
          Effect.provideService(CurrentApplication, lifecycle.value),
          Effect.andThen(stopping)
        )
  )

/** Serves until `stopping` completes or the server ends, and then drains. The caller cuts. */
export const serveUntil = (
  stopping: Effect.Effect<unknown>,
  { drain, ended }: Pick<Watched, "drain" | "ended">,
  address: string
): Effect.Effect<void, EndedError> =>
  Effect.flatMap(
    Effect.raceFirst(
      Effect.as(stopping, undefined),
      Effect.flatMap(ended, (cause) =>
        cause === undefined && isDisconnecting()
          ? Effect.as(stopApplication(stopping), undefined)
          : Effect.succeed(new EndedError({ address, cause }))
      )
    ),
    (error) => (error === undefined ? drain : Effect.andThen(Effect.timeoutOption(drain, graceAfterError), error))
  )
