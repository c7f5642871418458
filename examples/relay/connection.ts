/**
 * The connection to Redis, which follows a failover.
 */
import * as NodeRedis from "@effect/platform-node/NodeRedis"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Schedule from "effect/Schedule"

/**
 * After a failover behind one address, the old connection still leads to the demoted server, or to nobody. The client
 * reconnects only when a connection closes, so the relay closes it.
 */
const reconnectIfStale = Effect.gen(function* () {
  const { client, use } = yield* NodeRedis.NodeRedis
  if (!client.isReady) return
  // A write that changes nothing, and that a full Redis allows.
  const isStale = yield* use(() => client.del("relay:v1:")).pipe(
    Effect.timeout("5 seconds"),
    Effect.match({
      onSuccess: () => false,
      onFailure: (error) => error._tag === "TimeoutError" || String(error.cause).includes("READONLY")
    })
  )
  if (!isStale || !client.isReady) return
  yield* Effect.logWarning("Redis is read-only or silent: connecting again")
  client.destroy()
  yield* Effect.ignore(use(() => client.connect()))
})

export const layer = (url: URL) =>
  Layer.effectDiscard(Effect.forkScoped(Effect.schedule(reconnectIfStale, Schedule.spaced("2 seconds")))).pipe(
    Layer.provideMerge(NodeRedis.layer({ url: url.href, disableOfflineQueue: true }))
  )
