import { describe, expect, it } from "@effect/vitest"
import type * as RedisThrottle from "effect-ensemble/RedisThrottle"
import * as Throttle from "effect-ensemble/Throttle"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"
import * as Redis from "effect/persistence/Redis"
import * as TestClock from "effect/testing/TestClock"
import { Redis as IoRedis } from "ioredis"
import { createClient } from "redis"
import { onTestFinished } from "vitest"
import { findValkey, hasRedis, startServer } from "../support/redis.ts"
import {
  admits,
  asked,
  connect,
  connectWith,
  documentedAcl,
  frozenClock,
  hold,
  hourly,
  intercepted,
  replica,
  subscribed,
  until,
  useRedis
} from "./harness.ts"

const valkey = findValkey()
const quietly = Effect.provide(Logger.layer([]))
const testClock = TestClock.make({ warningDelay: "1 hour" })

const ownServer = (binary?: string) =>
  Effect.promise(async () => {
    const server = await startServer({ binary })
    onTestFinished(server.stop)
    return server
  })

for (const [product, binary, installed] of [
  ["Redis", undefined, hasRedis],
  ["Valkey", valkey, valkey !== undefined]
] as const) {
  describe.runIf(installed)(`a RedisThrottle on ${product}`, () => {
    it.live("renews its leases and goes on working while the memory is full", () =>
      Effect.gen(function* () {
        const redis = yield* connect((yield* ownServer(binary)).url)
        const clock = yield* testClock
        const options = { concurrency: 1, rate: hourly(9), lease: "100 seconds", maxWait: 0 } as const
        const throttle = yield* Effect.provideService(replica(redis, "t", options), Clock.Clock, clock)
        const holder = yield* hold(throttle)
        yield* Effect.andThen(holder.started, asked(throttle))
        yield* redis.send("CONFIG", "SET", "maxmemory-policy", "noeviction", "maxmemory", "1")
        expect(String((yield* Effect.flip(redis.send("SET", "k", "v"))).cause)).toContain("OOM")
        for (let round = 0; round < 8; round++) yield* Effect.andThen(clock.adjust("24 seconds"), asked(throttle))
        const newcomer = yield* replica(redis, "t", options)
        expect(yield* admits(newcomer)).toBe(false)
        yield* Effect.andThen(holder.end, asked(throttle))
        expect(yield* admits(newcomer)).toBe(true)
      }).pipe(quietly)
    )

    for (const [layer, connectTo] of [
      ["RedisThrottle.layerRedis", (url: string) => connectWith(() => createClient({ url }))],
      ["NodeRedis.layer", connect]
    ] as const) {
      it.live(`needs no more than the ACL of the manual, on ${layer}`, () =>
        Effect.gen(function* () {
          const server = yield* ownServer(binary)
          const admin = yield* connect(server.url)
          yield* Effect.promise(() => server.send(...documentedAcl()))
          const redis = yield* connectTo(`redis://throttle:PASSWORD@127.0.0.1:${server.port}`)
          const limits = { concurrency: 1, rate: [hourly(9), { limit: 1, per: 20, counts: "calls" }] } as const
          const a = yield* replica(redis, "t", { ...limits, perKey: limits })
          const b = yield* replica(redis, "t", { ...limits, perKey: limits })
          yield* Effect.andThen(subscribed(admin, "t", 2), admin.send("CONFIG", "RESETSTAT"))

          const holder = yield* hold(a, { key: "k" })
          yield* holder.started
          const waiter = yield* hold(b, { key: "k" })
          yield* Effect.all([asked(b), holder.end, waiter.end, admin.send("SCRIPT", "FLUSH")])
          yield* Effect.all([a.pause("1 hour"), Throttle.resume(b), a.run(Throttle.reportCost(0))])
          yield* admin.send("ZADD", "effect-ensemble:v1:{t}:cost:3600000:times", "1", "expired")
          yield* admits(yield* replica(redis, "t", { rate: hourly(2), maxWait: 0 }))

          const denied = yield* Effect.promise(() => server.send<Array<Array<string>>>("ACL", "LOG"))
          const commands = denied.map((entry) => entry[entry.indexOf("object") + 1])
          expect(commands.filter((command) => command !== "client|setinfo")).toEqual([])
          // The test has to make the script use every command, or it would prove little.
          const used = yield* Effect.promise(() => server.send("INFO", "commandstats"))
          const allowed = documentedAcl().flatMap((word) => /^\+(\w+)$/.exec(word)?.[1] ?? [])
          const unused = allowed.filter((command) => !used.includes(`cmdstat_${command}:`))
          expect(unused.filter((command) => !["eval", "subscribe", "asking"].includes(command))).toEqual([])
        })
      )
    }
  })
}

describe.runIf(hasRedis)("a RedisThrottle", () => {
  const connection = useRedis()

  const cases: ReadonlyArray<[string, (limit: number) => RedisThrottle.Options, Throttle.RunOptions]> = [
    ["concurrency", (concurrency) => ({ concurrency }), {}],
    ["rate", (limit) => ({ rate: { limit, per: 200 } }), {}],
    ["rate of calls", (limit) => ({ rate: { limit, per: 200, counts: "calls" } }), {}],
    ["quota", (limit) => ({ rate: { limit, per: 200, unit: "input" } }), { costs: { input: 1 } }],
    ["concurrency for a key", (concurrency) => ({ perKey: { concurrency } }), { key: "k" }],
    ["rate for a key", (limit) => ({ perKey: { rate: { limit, per: 200 } } }), { key: "k" }]
  ]
  for (const [name, limits, call] of cases) {
    it.live(`with a lower ${name} is not starved by a busy one with a higher`, () =>
      Effect.gen(function* () {
        const redis = yield* connection
        const [high, low] = [yield* replica(redis, name, limits(10)), yield* replica(redis, name, limits(2))]
        let calls = 0
        // Their starts and ends are spread out, so that the count never falls far by chance.
        for (let caller = 0; caller < 20; caller++) {
          const work = Effect.suspend(() => (calls++, Effect.sleep(30 + caller * 3)))
          yield* Effect.andThen(Effect.forkChild(Effect.forever(high.run(work, call))), Effect.sleep(10))
        }
        yield* Effect.timeout(Effect.replicateEffect(low.run(Effect.void, call), 3), "20 seconds")
        const before = calls
        yield* until(Effect.sync(() => calls > before + 10))
      })
    )
  }

  it.live("that has long waited for a slot leaves the rate to calls that need none", () =>
    Effect.gen(function* () {
      const redis = yield* connection
      const options = { concurrency: 1, rate: hourly(10) }
      const active = yield* replica(redis, "standby", { ...options, maxWait: 0 })
      const standby = yield* replica(redis, "standby", options)
      yield* Effect.all([Throttle.acquire(active), hold(standby), asked(standby)])
      const line = "effect-ensemble:v1:{standby}:line"
      const [process] = yield* redis.send<Array<string>>("HKEYS", line)
      yield* redis.send("HSET", line, process, `${Date.now() + 60_000} ${Date.now() - 30_000}000 1 1`)
      yield* asked(standby)
      expect(yield* admits(active, { weight: 0 })).toBe(true)
    })
  )

  it.live("works on a client that gives integers as text", () =>
    Effect.gen(function* () {
      const client = new IoRedis((yield* ownServer()).url, { stringNumbers: true })
      yield* Effect.addFinalizer(() => Effect.sync(() => client.disconnect()))
      const send = <A>(command: string, ...args: ReadonlyArray<string>) =>
        Effect.tryPromise({
          try: () => client.call(command, ...args) as Promise<A>,
          catch: (cause) => new Redis.RedisError({ cause })
        })
      const redis = yield* Redis.make({ send, subscribe: () => Effect.never, connect: Effect.never })
      expect(yield* redis.send("EXISTS", "k")).toBe("0")
      const throttle = yield* replica(redis, "t", { rate: hourly(2), perKey: { rate: hourly(1) }, maxWait: 0 })
      const results = yield* Effect.forEach(["a", "a", "b", "c"], (key) => admits(throttle, { key }))
      expect(results).toEqual([true, false, true, false])
    })
  )

  for (const reply of ["OK", [], [["x"], []], [[0, 0], []], [[0], [7]], [[0.5], []], [[], []]]) {
    it.live(`fails a call if Redis always replies ${JSON.stringify(reply)}`, () =>
      Effect.gen(function* () {
        const throttle = yield* replica(
          intercepted(yield* connection, () => Effect.succeed(reply)),
          "odd"
        )
        expect(String((yield* Effect.flip(throttle.run(Effect.void))).cause)).toContain("cannot be read")
      }).pipe(quietly, Effect.provide(frozenClock))
    )
  }

  it.live("that is idle tries a failing Redis once for each timeout, and sends nothing once that is back", () =>
    Effect.gen(function* () {
      const state = { cut: true, sent: 0 }
      const down = Effect.fail(new Redis.RedisError({ cause: "down" }))
      const flaky = intercepted(yield* connection, (send) =>
        Effect.suspend(() => (state.sent++, state.cut ? down : send))
      )
      const clock = yield* testClock
      const throttle = yield* Effect.provideService(replica(flaky, "idle", { concurrency: 1 }), Clock.Clock, clock)
      const sentIn = Effect.fnUntraced(function* (seconds: number) {
        const before = state.sent
        for (let step = 0; step < seconds * 4; step++) yield* Effect.andThen(clock.adjust(250), Effect.sleep(1))
        return state.sent - before
      })
      yield* Effect.andThen(Effect.flip(throttle.run(Effect.void)), Effect.sleep(5))
      expect(yield* sentIn(21)).toBeOneOf([9, 10])
      state.cut = false
      yield* Effect.all([asked(throttle), sentIn(3)])
      expect(yield* sentIn(20)).toBe(0)
    }).pipe(quietly)
  )
})
