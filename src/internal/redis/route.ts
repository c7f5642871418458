/**
 * Gets a script call to Redis within the timeout, and chooses the connection for it.
 *
 * A client reconnects when its socket closes, but not when the socket goes silent or the server is demoted. After either,
 * calls go through `reserve`, whose pool replaces a connection as soon as a command on it has failed.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Redis from "effect/persistence/Redis"
import * as Schedule from "effect/Schedule"
import { evalWith, isUnknownScript, redisError, errorMatches, sleepInSteps } from "./commands.ts"
import type { Request } from "./protocol.ts"
import { script } from "./script/main.ts"

const isNoPrimary = errorMatches(/\b(READONLY|MASTERDOWN|NOREPLICAS|REDIRECT)\b/)

/** The client will not reconnect: node-redis's words, and ioredis's. */
const isClosed = errorMatches(/\b(client|connection) is closed\b/i)

/** A client's own timeout: its connection is silent, or a blocked event loop has kept it from sending. */
const hasGivenUp = errorMatches(/\btime(d out|out)\b/i)

/** A cluster runs no script on a slot whose keys may be on two nodes, as they are while the slot moves. */
const whileSlotMoves = { while: errorMatches(/\bTRYAGAIN\b/), schedule: Schedule.spaced("20 millis") }

/** A pool does not notice that its idle connections have closed. By default it has up to ten. */
const whileClosed = { while: isClosed, times: 10 }

/** A client may throw, and a pool that has been closed interrupts its callers. */
const asError = (cause: Cause.Cause<Redis.RedisError>) =>
  Cause.hasFails(cause)
    ? Effect.failCause(cause)
    : Effect.fail(redisError(Cause.hasDies(cause) ? Cause.squash(cause) : new Error("The Redis Layer has been closed")))

export class Route {
  private via: "shared" | "reserved" = "shared"
  private readonly redis: Redis.Redis["Service"]
  private readonly expiry: Effect.Effect<never, Redis.RedisError>

  constructor(redis: Redis.Redis["Service"], timeout: number) {
    this.redis = redis
    this.expiry = Effect.andThen(sleepInSteps(timeout), () =>
      Effect.fail(redisError(new Cause.TimeoutError(`Redis did not answer within ${Math.round(timeout)} ms`)))
    )
  }

  /** After a failure, Redis may or may not have run it, and may still. */
  run(keys: ReadonlyArray<string>, request: Request): Effect.Effect<unknown, Redis.RedisError> {
    return Effect.suspend(() => {
      const shared = this.via === "shared"
      const reserved = () => Effect.retry(this.onReserved(keys, request), whileClosed)
      return Effect.suspend(() => (shared ? this.onShared(keys, request) : reserved())).pipe(
        // A new connection may reach a primary in time, and then no call has to fail.
        Effect.catchIf((error) => isNoPrimary(error) || isClosed(error) || hasGivenUp(error), reserved),
        Effect.catchCause(asError),
        Effect.raceFirst(this.expiry),
        Effect.tapError((error) =>
          Effect.sync(() => {
            if (shared && Cause.isTimeoutError(error.cause)) this.via = "reserved"
          })
        )
      )
    })
  }

  private onShared(keys: ReadonlyArray<string>, request: Request) {
    return this.redis
      .eval(script)(keys, request)
      .pipe(
        Effect.catchIf(isUnknownScript, () => evalWith(this.redis.send)(script)(keys, request)),
        Effect.retry(whileSlotMoves)
      )
  }

  /** Each call reserves anew, so that any number of throttles leave the pool to others between their calls. */
  private onReserved(keys: ReadonlyArray<string>, request: Request) {
    return Effect.suspend(() => {
      // The pool may be used up or unable to connect, and then the shared connection gets another try.
      this.via = "shared"
      return Effect.flatMap(this.redis.reserve, ({ send }) => {
        this.via = "reserved"
        return Effect.retry(evalWith(send)(script)(keys, request), whileSlotMoves)
      })
    }).pipe(Effect.scoped)
  }
}
