import * as NodeRedis from "@effect/platform-node/NodeRedis"
import * as RedisThrottle from "effect-ensemble/RedisThrottle"
import * as Throttle from "effect-ensemble/Throttle"
import * as Context from "effect/Context"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as Redis from "effect/persistence/Redis"
import * as TestClock from "effect/testing/TestClock"
import { readFileSync } from "node:fs"
import { afterAll, beforeAll } from "vitest"
import { startRedis } from "../support/redis.ts"

/** A connection for the current Scope. It reconnects quickly, and does not log each attempt. */
export const connect = (url: string) =>
  Layer.build(NodeRedis.layer({ url, socket: { reconnectStrategy: 20 } })).pipe(
    Effect.map(Context.get(Redis.Redis)),
    Effect.provide(Logger.layer([]))
  )

/** The same, on a client of node-redis's. */
export const connectWith = (create: () => RedisThrottle.Client) =>
  Effect.map(Layer.build(RedisThrottle.layerRedis(create)), Context.get(Redis.Redis))

/** One redis-server for the enclosing `describe`. */
export const useRedis = () => {
  let server: Awaited<ReturnType<typeof startRedis>>
  beforeAll(async () => void (server = await startRedis()))
  afterAll(() => server.stop())
  return Effect.suspend(() => connect(server.url))
}

/** Two throttles have nothing in common but Redis, even in one process, so each stands for a replica. */
export const replica = (redis: Redis.Redis["Service"], name: string, options?: RedisThrottle.Options) =>
  Effect.provideService(RedisThrottle.make(name, options), Redis.Redis, redis)

/** Looks every few milliseconds until `check` is true. */
export const until = <E>(check: Effect.Effect<boolean, E>) =>
  Effect.gen(function* () {
    while (!(yield* check)) yield* Effect.sleep(5)
  }).pipe(Effect.timeout("20 seconds"))

/** Forks a call that runs until `end`. */
export const hold = Effect.fnUntraced(function* <E>(throttle: Throttle.Throttle<E>, options?: Throttle.RunOptions) {
  const started = yield* Deferred.make<void>()
  const done = yield* Deferred.make<void>()
  const body = Effect.andThen(Deferred.succeed(started, undefined), Deferred.await(done))
  const fiber = yield* Effect.forkChild(throttle.run(body, options), { startImmediately: true })
  return {
    fiber,
    started: Effect.timeout(Deferred.await(started), "20 seconds"),
    hasStarted: () => Deferred.isDoneUnsafe(started),
    end: Effect.andThen(Deferred.succeed(done, undefined), Fiber.join(fiber))
  }
})

/** Returns once the throttle has had an answer about every call that waits now. */
export const asked = (throttle: Throttle.Throttle<unknown>) => Effect.andThen(throttle.pause(0), throttle.pause(0))

export const now = Effect.sync(() => performance.now())

/** Lets a test fail, delay or lose what a throttle sends. `intercept` gets each script call. */
export const intercepted = (
  redis: Redis.Redis["Service"],
  intercept: (send: Effect.Effect<any, Redis.RedisError>) => Effect.Effect<any, Redis.RedisError>
): Redis.Redis["Service"] => ({
  ...redis,
  eval:
    (script) =>
    (...params) =>
      intercept(redis.eval(script)(...params))
})

/** A throttle that is made under it has timers that never fire. */
export const frozenClock = TestClock.layer({ warningDelay: "1 hour" })

export const hourly = (limit: number) => ({ limit, per: "1 hour" }) as const

/** Whether a call can start now, on a throttle with `maxWait: 0`. */
export const admits = (throttle: Throttle.Throttle<unknown>, options?: Throttle.RunOptions) =>
  throttle.run(Effect.succeed(true), options).pipe(
    Effect.catchIf(
      (error) => error instanceof Throttle.ThrottleError,
      () => Effect.succeed(false)
    ),
    Effect.tap(asked(throttle))
  )

/** Returns once this many throttles of that name can be woken. */
export const subscribed = (redis: Redis.Redis["Service"], name: string, count = 1) => {
  const listeners = redis.send<[string, number]>("PUBSUB", "NUMSUB", `effect-ensemble:v1:{${name}}:wake`)
  return until(Effect.map(listeners, ([, present]) => present >= count))
}

/** The words of the ACL command in the manual, for the user "throttle" with the password "PASSWORD". */
export const documentedAcl = () => {
  const page = readFileSync(new URL("../../docs/redis-throttle.md", import.meta.url), "utf8")
  return /^ACL SETUSER [^`]+/m.exec(page)![0].trim().split(/\s+/)
}
