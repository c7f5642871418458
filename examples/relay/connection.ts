/**
 * The connection to Redis, which follows a failover: by Sentinel, or by an address that moves to the new primary.
 */
import * as NodeRedis from "@effect/platform-node/NodeRedis"
import * as RedisThrottle from "effect-ensemble/RedisThrottle"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { Redis } from "effect/persistence/Redis"
import * as Redacted from "effect/Redacted"
import * as Schedule from "effect/Schedule"
import * as ScopedRef from "effect/ScopedRef"
import { createSentinel } from "redis"
import type { Settings } from "./settings.ts"

/** Under Sentinel the URL's host is the name of the primary, and the rest of it applies to whichever server that is. */
const throughSentinels = (url: URL, { nodes = [], password }: Settings["sentinel"]) => {
  const socket = url.protocol === "rediss:" ? { tls: true as const } : {}
  // The client asks the sentinels in order, and would wait for ever for the first if its host has gone silent.
  const impatient = { socket: { ...socket, connectTimeout: 1000, socketTimeout: 1000 }, pingInterval: 400 }
  return RedisThrottle.layerRedis(() =>
    createSentinel({
      name: url.hostname,
      sentinelRootNodes: nodes.map((node) => ({ ...node })),
      sentinelClientOptions: { ...impatient, ...(password && { password: Redacted.value(password) }) },
      nodeClientOptions: {
        socket,
        database: Number(url.pathname.slice(1)),
        ...(url.username && { username: decodeURIComponent(url.username) }),
        ...(url.password && { password: decodeURIComponent(url.password) })
      }
    })
  )
}

const patience = "4 seconds"

/** It tries a write that changes nothing, and that a full Redis allows. */
const isStale = (redis: Redis["Service"]) =>
  redis.send("DEL", "relay:v1:").pipe(
    Effect.timeout(patience),
    Effect.match({
      onSuccess: () => false,
      onFailure: (error) => error._tag === "TimeoutError" || String(error.cause).includes("READONLY")
    })
  )

/**
 * After a failover the old connection may still lead to the demoted server, or to nobody. A client reconnects only when
 * its connection closes, so the relay replaces the client.
 */
const make = Effect.fnUntraced(function* (url: URL, sentinel: Settings["sentinel"]) {
  const client = Layer.fresh<Redis, unknown, never>(
    sentinel.nodes === undefined
      ? NodeRedis.layer({ url: url.href, disableOfflineQueue: true })
      : throughSentinels(url, sentinel)
  )
  const connect = Effect.interruptible(Effect.map(Layer.build(client), Context.get(Redis)))
  const current = yield* ScopedRef.fromAcquire(connect)
  const use = <A, E, R>(f: (redis: Redis["Service"]) => Effect.Effect<A, E, R>) =>
    Effect.flatMap(ScopedRef.get(current), f)

  yield* Effect.logWarning("Redis is read-only or silent: connecting again").pipe(
    Effect.andThen(ScopedRef.set(current, Effect.interruptible(Effect.timeout(connect, patience)))),
    Effect.when(use(isStale)),
    Effect.ignore,
    Effect.schedule(Schedule.spaced("1 second")),
    Effect.forkScoped
  )

  return Redis.of({
    send: (command, ...args) => use((redis) => redis.send(command, ...args)),
    eval:
      (script) =>
      (...params) =>
        use((redis) => redis.eval(script)(...params)),
    subscribe: (channel) => use((redis) => redis.subscribe(channel)),
    reserve: use((redis) => redis.reserve)
  })
})

export const layer = (url: URL, sentinel: Settings["sentinel"]) => Layer.effect(Redis, make(url, sentinel))
