import { describe, expect, it } from "@effect/vitest"
import type * as RedisThrottle from "effect-ensemble/RedisThrottle"
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Logger from "effect/Logger"
import * as Redis from "effect/persistence/Redis"
import * as TestClock from "effect/testing/TestClock"
import { createClient, createCluster, createSentinel } from "redis"
import { onTestFinished } from "vitest"
import { freePort } from "../support/process.ts"
import { hasRedis, type ServerOptions, startServer } from "../support/redis.ts"
import { asked, connect, connectWith, frozenClock, hold, intercepted, replica, subscribed, until } from "./harness.ts"
import { startProxy } from "./proxy.ts"

const quietly = Effect.provide(Logger.layer([]))

const serverWith = (options: ServerOptions) =>
  Effect.promise(async () => {
    const server = await startServer(options)
    onTestFinished(server.stop)
    return server
  })

const ownServer = serverWith({})

const behindProxy = Effect.gen(function* () {
  const server = yield* ownServer
  return { server, proxy: yield* Effect.promise(() => startProxy(server.port)) }
})

const blockFor = (millis: number) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, millis)

const viaLayerRedis = (url: string) => connectWith(() => createClient({ url }))

for (const [layer, connectTo] of [
  ["RedisThrottle.layerRedis", viaLayerRedis],
  ["NodeRedis.layer", connect]
] as const) {
  describe.runIf(hasRedis)(`a RedisThrottle on ${layer}`, () => {
    it.live("fails no call in failovers that demote the primary, there and back", () =>
      Effect.gen(function* () {
        const { proxy, server } = yield* behindProxy
        const other = yield* ownServer
        const throttle = yield* replica(yield* connectTo(proxy.url), "t", { concurrency: 2, timeout: "5 seconds" })
        const holder = yield* hold(throttle)
        yield* Effect.andThen(holder.started, asked(throttle))
        for (const [old, promoted] of [
          [server, other],
          [other, server]
        ]) {
          yield* Effect.promise(() => promoted.send("REPLICAOF", "NO", "ONE"))
          proxy.pointTo(promoted.port)
          yield* Effect.promise(() => old.send("REPLICAOF", "127.0.0.1", promoted.port))
          yield* Effect.andThen(throttle.run(Effect.void), asked(throttle))
          const slots = yield* Effect.promise(() => promoted.send("HVALS", "effect-ensemble:v1:{t}:slots"))
          expect(slots).toEqual([expect.stringMatching(/ 1$/)])
        }
        yield* holder.end
      })
    )

    it.live("fails while its address leads to a replica, and goes on once it has moved", () =>
      Effect.gen(function* () {
        const { proxy, server } = yield* behindProxy
        const promoted = yield* ownServer
        const throttle = yield* replica(yield* connectTo(proxy.url), "t", { timeout: "5 seconds" })
        yield* Effect.promise(() => server.send("REPLICAOF", "127.0.0.1", promoted.port))
        expect(String((yield* Effect.flip(throttle.run(Effect.void))).cause)).toContain("READONLY")
        proxy.pointTo(promoted.port)
        yield* until(Effect.isSuccess(throttle.run(Effect.void)))
      }).pipe(quietly)
    )

    it.live("replaces a connection that has gone silent, each time, and its subscription too", () =>
      Effect.gen(function* () {
        const { proxy, server } = yield* behindProxy
        const direct = yield* connect(server.url)
        const throttle = yield* replica(yield* connectTo(proxy.url), "t", { concurrency: 2, timeout: 300 })
        const works = until(Effect.isSuccess(throttle.run(Effect.void)))
        for (const silent of [0, 1]) {
          yield* Effect.andThen(works, subscribed(direct, "t", silent + 1))
          proxy.silence()
          expect((yield* Effect.flip(throttle.run(Effect.void))).cause).toBeInstanceOf(Cause.TimeoutError)
        }
        yield* works
      }).pipe(quietly)
    )

    it.live("fails no call for a pooled connection that was closed while it was idle", () =>
      Effect.gen(function* () {
        const { proxy, server } = yield* behindProxy
        const promoted = yield* ownServer
        const redis = yield* connectTo(proxy.url)
        const throttle = yield* replica(redis, "t", { timeout: "5 seconds" })
        proxy.pointTo(promoted.port)
        yield* Effect.promise(() => server.send("REPLICAOF", "127.0.0.1", promoted.port))
        yield* Effect.andThen(throttle.run(Effect.void), asked(throttle))
        yield* Effect.scoped(Effect.replicateEffect(redis.reserve, 4))
        proxy.cut()
        yield* until(Effect.isSuccess(redis.send("PING")))
        expect(yield* throttle.run(Effect.succeed("ran"))).toBe("ran")
      }).pipe(quietly)
    )

    it.live("fails its calls once the Layer has been closed", () =>
      Effect.gen(function* () {
        const throttle = yield* replica(yield* Effect.scoped(connectTo((yield* ownServer).url)), "t")
        expect(yield* Effect.flip(throttle.run(Effect.void))).toBeInstanceOf(Redis.RedisError)
      }).pipe(quietly)
    )
  })
}

describe.runIf(hasRedis)("a RedisThrottle whose event loop is blocked for longer than a timeout", () => {
  it.live("fails no call that Redis has answered meanwhile", () =>
    Effect.gen(function* () {
      const server = yield* ownServer
      const throttle = yield* replica(yield* viaLayerRedis(server.url), "t", { concurrency: 4, timeout: 1000 })
      yield* until(Effect.isSuccess(throttle.run(Effect.void)))
      yield* asked(throttle)
      server.freeze()
      const calls = yield* Effect.forEach([1, 2, 3], () => hold(throttle))
      yield* Effect.sleep(20)
      // It blocks where an I/O callback would, so that the timers come next.
      yield* Effect.callback<void>((resume) => {
        setImmediate(() => {
          server.thaw()
          blockFor(1200)
          resume(Effect.void)
        })
      })
      yield* Effect.forEach(calls, (call) => call.end)
    })
  )

  it.live("fails no call whose request the client has dropped, as too old to be sent", () =>
    Effect.gen(function* () {
      const { url } = yield* ownServer
      const redis = yield* connectWith(() => createClient({ url, commandOptions: { timeout: 500 } }))
      let blocks = 0
      const block = Effect.sync(() => blocks-- > 0 && blockFor(600))
      const blocked = intercepted(redis, (send) =>
        Effect.flatMap(Effect.forkChild(send, { startImmediately: true }), (sending) =>
          Effect.andThen(block, Fiber.join(sending))
        )
      )
      const throttle = yield* replica(blocked, "t", { timeout: "5 seconds" })
      yield* asked(throttle)
      blocks = 1
      expect(yield* throttle.run(Effect.succeed("ran"))).toBe("ran")
    })
  )
})

describe.runIf(hasRedis)("a RedisThrottle whose client loads scripts on another node than it runs them on", () => {
  it.live("sends the script along with the call", () =>
    Effect.gen(function* () {
      const unknown = Effect.fail(new Redis.RedisError({ cause: new Error("NOSCRIPT No matching script") }))
      const throttle = yield* replica(
        intercepted(yield* connect((yield* ownServer).url), () => unknown),
        "t"
      )
      expect(yield* throttle.run(Effect.succeed("ran"))).toBe("ran")
    })
  )
})

describe.runIf(hasRedis)("RedisThrottle.layerRedis", () => {
  it.live("gives up on a new connection that is accepted and never answered, and makes another", () =>
    Effect.gen(function* () {
      const { proxy, server } = yield* behindProxy
      const throttle = yield* replica(yield* viaLayerRedis(proxy.url), "t", { timeout: 300 })
      const works = Effect.isSuccess(throttle.run(Effect.void))
      yield* Effect.andThen(until(works), subscribed(yield* connect(server.url), "t"))
      const before = proxy.accepted()
      proxy.pointTo(undefined)
      proxy.silence()
      yield* until(Effect.map(works, () => proxy.accepted() > before))
      proxy.pointTo(server.port)
      yield* until(works)
    }).pipe(quietly)
  )

  it.live("runs scripts on the shared connection and on a reserved one, and closes them all", () =>
    Effect.gen(function* () {
      const server = yield* ownServer
      const echo = Redis.script((text: string) => [text], { lua: "return ARGV[1]", numberOfKeys: 0 })
      yield* Effect.gen(function* () {
        const redis = yield* viaLayerRedis(server.url)
        const reserved = yield* redis.reserve
        yield* redis.subscribe("channel")
        expect([yield* reserved.eval(echo)("a"), yield* redis.eval(echo)("b")]).toEqual(["a", "b"])
      }).pipe(Effect.scoped)
      yield* until(Effect.promise(async () => /connected_clients:1\r/.test(await server.send("INFO", "clients"))))
    })
  )

  it.live("finds the primary that a sentinel names", () =>
    Effect.gen(function* () {
      const primary = yield* ownServer
      const { port } = yield* serverWith({
        sentinel: true,
        config: [`sentinel monitor main 127.0.0.1 ${primary.port} 1`]
      })
      const redis = yield* connectWith(() =>
        createSentinel({ name: "main", sentinelRootNodes: [{ host: "127.0.0.1", port }] })
      )
      yield* (yield* replica(redis, "t")).pause("1 hour")
      expect(yield* Effect.promise(() => primary.send("GET", "effect-ensemble:v1:{t}:pause"))).toBe("1")
    })
  )

  it.live("sends scripts and other commands to a cluster", () =>
    Effect.gen(function* () {
      const busPort = yield* Effect.promise(freePort)
      const node = yield* serverWith({
        config: ["cluster-enabled yes", `cluster-port ${busPort}`, "cluster-announce-ip 127.0.0.1"]
      })
      yield* Effect.promise(() => node.send("CLUSTER", "ADDSLOTSRANGE", 0, 16383))
      yield* until(Effect.promise(async () => /cluster_state:ok/.test(await node.send("CLUSTER", "INFO"))))
      const redis = yield* connectWith(() => createCluster({ rootNodes: [{ url: node.url }] }))
      yield* (yield* replica(redis, "t")).pause("1 hour")
      expect(yield* redis.send("GET", "effect-ensemble:v1:{t}:pause")).toBe("1")
    })
  )

  it.live("fails with the client's reason if it cannot connect in ten seconds", () =>
    Effect.gen(function* () {
      const url = `redis://127.0.0.1:${yield* Effect.promise(freePort)}`
      const clock = yield* TestClock.make({ warningDelay: "1 hour" })
      let refused = false
      const connecting = yield* connectWith(() => createClient({ url }).on("error", () => (refused = true))).pipe(
        Effect.provideService(Clock.Clock, clock),
        Effect.forkChild
      )
      yield* Effect.andThen(until(Effect.sync(() => refused)), clock.adjust("10 seconds"))
      expect(String((yield* Effect.flip(Fiber.join(connecting))).cause)).toMatch(/within 10000 ms: .*ECONNREFUSED/)
    })
  )

  it.live("refuses anything but a function that gives a new client", () =>
    Effect.gen(function* () {
      const { url } = yield* ownServer
      const client = yield* Effect.promise(() =>
        createClient({ url })
          .on("error", () => {})
          .connect()
      )
      onTestFinished(() => client.destroy())
      for (const create of [client, () => client, () => Promise.resolve(client), () => ({})]) {
        const cause = yield* Effect.flip(Effect.sandbox(connectWith(create as () => RedisThrottle.Client)))
        expect(Cause.pretty(cause)).toMatch(/TypeError: RedisThrottle.layerRedis: .*create/)
      }
    }).pipe(Effect.provide(frozenClock))
  )
})
