/**
 * What Effect's `Redis` service leaves to its callers: telling its errors apart, timing it, and running a script on one
 * connection.
 */
import * as Effect from "effect/Effect"
import * as Redis from "effect/persistence/Redis"

type Send = Redis.Connection["send"]

export const redisError = (cause: unknown): Redis.RedisError => new Redis.RedisError({ cause })

/** Tests an error by the text of Redis's reply, which is all that the errors of different clients have in common. */
export const errorMatches =
  (codes: RegExp) =>
  (error: Redis.RedisError): boolean =>
    codes.test(String(error.cause))

export const isUnknownScript: (error: Redis.RedisError) => boolean = errorMatches(/\bNOSCRIPT\b/)

const steps = 8

/**
 * The sleep of a timeout. After the event loop has been blocked, timers fire before sockets are read. A block of any
 * length uses up only one of the steps, so an answer that came meanwhile is still in time.
 */
export const sleepInSteps = (millis: number): Effect.Effect<void> =>
  Effect.replicateEffect(Effect.sleep(millis / steps), steps, { discard: true })

const digests = new WeakMap<object, string>()

const digestOf = (script: { readonly lua: string }): Effect.Effect<string> => {
  const known = digests.get(script)
  if (known !== undefined) return Effect.succeed(known)
  return Effect.promise(async () => {
    const bytes = new Uint8Array(await crypto.subtle.digest("SHA-1", new TextEncoder().encode(script.lua)))
    const digest = Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("")
    digests.set(script, digest)
    return digest
  })
}

/**
 * Effect's own `eval` sends `SCRIPT LOAD` on the shared connection, which may be dead, or lead to another node of a
 * cluster. `EVAL` goes where the keys are, and leaves the script loaded there.
 */
export const evalWith =
  (send: Send): Redis.Connection["eval"] =>
  (script) =>
  (...params) => {
    const args = [script.numberOfKeys(...params), ...script.params(...params)].map(String)
    return Effect.suspend(() => digestOf(script)).pipe(
      Effect.flatMap((digest) => send("EVALSHA", digest, ...args)),
      Effect.catchIf(isUnknownScript, () => send("EVAL", script.lua, ...args))
    )
  }
