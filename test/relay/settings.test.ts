import * as Effect from "effect/Effect"
import { expect, it, vi } from "vitest"
import * as Settings from "../../examples/relay/settings.ts"

it("reads a list of sentinels", () => {
  vi.stubEnv("REDIS_URL", "redis://MyPrimary").stubEnv("REDIS_SENTINELS", "one:26379, [::1]:5000")
  const { redisUrl, sentinel } = Effect.runSync(Settings.read)
  expect(redisUrl?.hostname).toBe("MyPrimary")
  expect(sentinel.nodes).toEqual([
    { host: "one", port: 26379 },
    { host: "::1", port: 5000 }
  ])
})

it.each([
  ["MAX_BACKLOG", "0", "must be"],
  ["REDIS_SENTINELS", "one", "must be"],
  ["REDIS_SENTINELS", "one:26379,", "must be"],
  ["REDIS_SENTINELS", "redis://:hunter2@one:26379", "must be"],
  ["REDIS_SENTINELS", "one:26379", "needs a REDIS_URL"]
])("refuses %s=%s by name, and shows no secret", (name, value, words) => {
  vi.stubEnv("REDIS_URL", "").stubEnv(name, value)
  const { message } = Effect.runSync(Effect.flip(Settings.read))
  expect(message).toContain(`${name} ${words}`)
  expect(message).not.toContain("hunter2")
})
