/**
 * Keeps the queue and the rate in Redis, where replicas share them.
 */
import { Lifecycle } from "effect-ensemble"
import * as RedisThrottle from "effect-ensemble/RedisThrottle"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as PersistedQueue from "effect/persistence/PersistedQueue"
import { Redis, RedisError, type Script, script } from "effect/persistence/Redis"
import * as Schedule from "effect/Schedule"
import * as Connection from "./connection.ts"
import { cannot } from "./errors.ts"
import * as Settings from "./settings.ts"
import * as Store from "./store.ts"

const prefix = "relay:v1:"

/**
 * A Redis that is full refuses a script whose first write needs memory, so no event could be delivered and it would
 * stay full. A first write that needs none lets the script run. An offer does not come this way, and is still refused.
 */
const evenWhenFull = (redis: Redis["Service"]): Redis["Service"] => {
  const variants = new Map<string, Script<any>>()
  return {
    ...redis,
    eval: ({ lua, numberOfKeys, params }) => {
      const variant =
        variants.get(lua) ?? script(params, { lua: `redis.call("DEL", "${prefix}")\n${lua}`, numberOfKeys })
      variants.set(lua, variant)
      return redis.eval(variant)
    }
  }
}

/** KEYS are the events that are due, those that a process has, and those that wait for a retry. */
const withBacklog = (lua: string) =>
  script((key: string, ...args: ReadonlyArray<string | number>) => [key, `${key}:pending`, `${key}:delayed`, ...args], {
    lua: `local backlog = redis.call("LLEN", KEYS[1]) + redis.call("HLEN", KEYS[2]) + redis.call("ZCARD", KEYS[3])\n${lua}`,
    numberOfKeys: 3
  }).withReturnType<number>()

const count = withBacklog("return backlog")

/** The count and the write are one step, so the bound holds for all replicas together. */
const push = withBacklog(`
  if backlog >= tonumber(ARGV[1]) then return 0 end
  return redis.call("RPUSH", KEYS[1], ARGV[2])`)

/** Redis refuses this write for every reason for which it would refuse an event's. */
const tryPush = withBacklog(`
  if backlog >= tonumber(ARGV[1]) then return 0 end
  redis.call("RPUSH", KEYS[1], "")
  redis.call("RPOP", KEYS[1])
  return 1`)

const unlessFull = (write: Effect.Effect<number, RedisError>) =>
  Effect.filterOrFail(
    write,
    (stored) => stored > 0,
    () => new RedisError({ cause: new Store.BacklogFull() })
  )

/**
 * The store's sweep for expired locks ends for good at its first error, and the events of a killed replica would then
 * stay locked. So its scripts wait out an outage, until the drain begins. An offer is a plain RPUSH, and fails at once.
 */
const makeStore = Effect.fnUntraced(function* (settings: Settings.Settings) {
  const redis = yield* Redis
  const scripts = evenWhenFull(redis)
  const isServing = Lifecycle.phase.pipe(
    Effect.map((phase) => phase === "starting" || phase === "running" || phase === "warning"),
    Effect.provide(yield* Effect.context<Lifecycle.Lifecycle>())
  )
  const patiently = <A>(call: Effect.Effect<A, RedisError>) =>
    Effect.catch(call, (error) =>
      Effect.andThen(
        Effect.logWarning("The queue waits for Redis", error),
        Effect.retry(call, { schedule: Schedule.spaced("250 millis"), while: () => isServing })
      )
    )
  return yield* Effect.provideService(PersistedQueue.makeStoreRedis({ prefix, ...Store.timing(settings) }), Redis, {
    ...redis,
    send: <A>(command: string, ...args: ReadonlyArray<string>) =>
      command === "RPUSH"
        ? (unlessFull(redis.eval(push)(args[0], settings.maxBacklog, args[1])) as Effect.Effect<A, RedisError>)
        : redis.send<A>(command, ...args),
    eval:
      (source) =>
      (...params) =>
        patiently(scripts.eval(source)(...params))
  })
})

const makeDatabase = Effect.fnUntraced(function* (
  { maxBacklog, queueName, rate }: Settings.Settings,
  location: string
) {
  const redis = yield* Redis
  const backlog = redis.eval(count)(prefix + queueName)
  const probe = Effect.asVoid(unlessFull(redis.eval(tryPush)(prefix + queueName, maxBacklog)))
  // A missing password or permission shows here, and not at the first event.
  yield* backlog
  const throttle = yield* RedisThrottle.make(`relay.${queueName}`, { rate })
  return { location, backlog, probe, throttle }
})

export const layer = (url: URL): Store.Driver =>
  Layer.unwrap(
    Settings.Current.useSync((settings) => {
      const location = `${url.protocol}//${url.host}${url.pathname}`
      const opened = Layer.mergeAll(
        Layer.effect(Store.Database, makeDatabase(settings, location)),
        Layer.effect(PersistedQueue.PersistedQueueStore, makeStore(settings))
      ).pipe(Layer.provide(Connection.layer(url, settings.sentinel)))

      // The client for Sentinel keeps trying, and tells what went wrong only when it gives up after 10 seconds.
      const [startTimeout, through] =
        settings.sentinel.nodes === undefined ? [5000, ""] : [12_000, " through REDIS_SENTINELS"]
      return Lifecycle.adopt("database", opened, { startTimeout, check: Store.check }).pipe(
        cannot(`use REDIS_URL ${location}${through}`)
      )
    })
  )
