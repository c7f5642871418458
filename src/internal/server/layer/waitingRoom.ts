/**
 * Keeps the clients that connect after a server has begun to listen and before it has a handler.
 */
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import type * as Net from "node:net"
import { holdClients } from "../runtime/intercept.ts"

const longestWait = "10 seconds"

/**
 * Holds new clients for as long as it runs, and lets them in when it is interrupted. Those that have waited too
 * long are let in earlier: with no handler attached, `NodeHttpServer` answers them with 503.
 */
export const run = (server: Net.Server): Effect.Effect<never> =>
  Effect.forever(
    Effect.suspend(() => {
      const occupied = Latch.makeUnsafe()
      return Effect.acquireUseRelease(
        Effect.sync(() => holdClients(server, () => void occupied.openUnsafe())),
        () => Effect.andThen(occupied.await, Effect.sleep(longestWait)),
        (letIn) => Effect.sync(letIn)
      )
    })
  )
