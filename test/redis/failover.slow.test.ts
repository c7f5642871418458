import { describe, expect, it } from "@effect/vitest"
import type * as RedisThrottle from "effect-ensemble/RedisThrottle"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Logger from "effect/Logger"
import { createCluster, createSentinel } from "redis"
import { findValkey, hasRedis, type RedisServer, startCluster, startSentinel } from "../support/redis.ts"
import { admits, asked, connectWith, documentedAcl, hold, hourly, replica, until } from "./harness.ts"

const valkey = findValkey()
const rootOf = (name: string) => `effect-ensemble:v1:{${name}}`
const quietly = Effect.provide(Logger.layer([]))

const losses = {
  killed: (server: RedisServer) => Effect.promise(server.stop),
  frozen: (server: RedisServer) => Effect.sync(server.freeze)
}

/** Two processes, of which the first holds one of two slots and has spent a key's whole rate. */
const fleet = Effect.fnUntraced(function* (create: () => RedisThrottle.Client, name: string) {
  const options = { concurrency: 2, perKey: { rate: hourly(1) }, maxWait: 0, lease: "1 minute" } as const
  const a = yield* replica(yield* connectWith(create), name, options)
  const b = yield* replica(yield* connectWith(create), name, options)
  const holder = yield* hold(a, { key: "spent" })
  yield* Effect.all([holder.started, asked(a), asked(b)])
  const bothWork = Effect.forEach([a, b], (each) => until(Effect.isSuccess(each.run(Effect.void, { weight: 0 }))), {
    concurrency: 2
  })
  const stillShared = Effect.gen(function* () {
    expect([yield* admits(b, { weight: 2 }), yield* admits(b, { key: "spent" })]).toEqual([false, false])
    yield* Effect.andThen(holder.end, asked(a))
    expect(yield* admits(b, { weight: 2 })).toBe(true)
  })
  return { a, bothWork, stillShared }
})

const hasSlots = (server: RedisServer, name: string) =>
  until(Effect.promise(async () => (await server.send<Array<string>>("KEYS", `${rootOf(name)}:slots`)).length === 1))

for (const [product, binary, installed] of [
  ["Redis", undefined, hasRedis],
  ["Valkey", valkey, hasRedis && valkey !== undefined]
] as const) {
  describe.runIf(installed)(`a RedisThrottle on ${product} under Sentinel`, () => {
    for (const [how, lose] of Object.entries(losses)) {
      it.live(`keeps its slots and rates when the primary is ${how}`, () =>
        Effect.gen(function* () {
          const servers = yield* Effect.promise(() => startSentinel(binary))
          const { bothWork, stillShared } = yield* fleet(() => createSentinel(servers.options), "t")
          yield* hasSlots(servers.replica, "t")
          yield* lose(servers.primary)
          yield* Effect.all([Effect.promise(servers.promoted), bothWork, stillShared])
        }).pipe(quietly)
      )
    }

    it.live("goes on when the primary and the first sentinel go silent together, as their host would", () =>
      Effect.gen(function* () {
        const servers = yield* Effect.promise(() => startSentinel(binary))
        const { bothWork, stillShared } = yield* fleet(() => createSentinel(servers.options), "t")
        yield* hasSlots(servers.replica, "t")
        yield* Effect.forEach([servers.primary, servers.sentinels[0]], losses.frozen)
        yield* Effect.all([bothWork, stillShared])
      }).pipe(quietly)
    )

    it.live("fails no call when the event loop is blocked for longer than a sentinel may be silent", () =>
      Effect.gen(function* () {
        const servers = yield* Effect.promise(() => startSentinel(binary))
        const throttle = yield* replica(yield* connectWith(() => createSentinel(servers.options)), "t", {
          concurrency: 1
        })
        const block = Effect.sync(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2500))
        const calls = [block, Effect.void, Effect.void].map((call) => throttle.run(Effect.as(call, "ran")))
        expect(yield* Effect.all(calls, { concurrency: 3 })).toEqual(["ran", "ran", "ran"])
      })
    )

    it.live("moves to the new primary in a planned failover", () =>
      Effect.gen(function* () {
        const servers = yield* Effect.promise(() => startSentinel(binary))
        const { a, bothWork, stillShared } = yield* fleet(() => createSentinel(servers.options), "t")
        yield* hasSlots(servers.replica, "t")
        yield* Effect.andThen(Effect.promise(servers.failOver), Effect.promise(servers.promoted))
        const arrived = Effect.promise(() => servers.replica.send<number>("EXISTS", `${rootOf("t")}:key:new:pause`))
        yield* until(Effect.map(Effect.andThen(a.pause("1 hour", "new"), arrived), (count) => count === 1))
        yield* Effect.all([Effect.promise(servers.primary.stop), bothWork, stillShared])
      }).pipe(quietly)
    )
  })

  describe.runIf(installed)(`a RedisThrottle on a ${product} cluster`, () => {
    it.live("shares slots under any name, whichever primary has it", () =>
      Effect.gen(function* () {
        const cluster = yield* Effect.promise(() => startCluster(binary))
        const connect = connectWith(() => createCluster(cluster.options))
        const [first, second] = [yield* connect, yield* connect]
        const owners = new Set<RedisServer>()
        for (const name of "abcdefgh") {
          owners.add(yield* Effect.promise(() => cluster.firstOwnerOf(rootOf(name))))
          const options = { concurrency: 1, rate: hourly(9), perKey: { concurrency: 1 } }
          const holder = yield* hold(yield* replica(first, name, options), { key: "k" })
          yield* holder.started
          const other = yield* replica(second, name, options)
          const waiter = yield* hold(other, { key: "k" })
          yield* asked(other)
          expect(waiter.hasStarted()).toBe(false)
          yield* Effect.all([holder.end, waiter.started, waiter.end])
          expect(yield* first.send("SET", name, "1")).toBe("OK")
        }
        expect(owners.size).toBe(3)
      })
    )

    it.live("fails no call and forgets nothing while its slot moves, under the ACL of the manual", () =>
      Effect.gen(function* () {
        const cluster = yield* Effect.promise(() => startCluster(binary))
        for (const node of [...cluster.primaries, cluster.replica]) {
          yield* Effect.promise(() => node.send(...documentedAcl()))
        }
        const defaults = { username: "throttle", password: "PASSWORD" }
        const { a, stillShared } = yield* fleet(() => createCluster({ ...cluster.options, defaults }), "t")
        const from = yield* Effect.promise(() => cluster.firstOwnerOf(rootOf("t")))
        const to = cluster.primaries.find((node) => node !== from)!
        let during: Fiber.Fiber<string, unknown> | undefined
        const halfway = async () => {
          during = Effect.runFork(a.run(Effect.succeed("ran")))
          const refused = Effect.promise(async () => /TRYAGAIN/.test(await from.send("INFO", "errorstats")))
          await Effect.runPromise(until(refused))
        }
        yield* Effect.promise(() => cluster.migrate(rootOf("t"), from, to, halfway))
        expect(yield* Fiber.join(during!)).toBe("ran")
        yield* Effect.all([hasSlots(to, "t"), asked(a), stillShared])
      })
    )

    for (const [how, lose] of Object.entries(losses)) {
      it.live(`keeps its slots and rates when its primary is ${how}`, () =>
        Effect.gen(function* () {
          const cluster = yield* Effect.promise(() => startCluster(binary))
          // The slot of this name is on the primary that has a replica.
          const name = "b"
          expect(yield* Effect.promise(() => cluster.firstOwnerOf(rootOf(name)))).toBe(cluster.primaries[0])
          const { bothWork, stillShared } = yield* fleet(() => createCluster(cluster.options), name)
          yield* hasSlots(cluster.replica, name)
          yield* lose(cluster.primaries[0])
          const role = Effect.promise(() => cluster.replica.send<Array<string>>("ROLE"))
          yield* Effect.all([until(Effect.map(role, ([kind]) => kind === "master")), bothWork, stillShared])
        }).pipe(quietly)
      )
    }
  })
}
