import { describe, expect, it } from "vitest"
import { freePort } from "../support/process.ts"
import { hasRedis, startSentinel } from "../support/redis.ts"
import { eventually, launch, startRelay, startTarget } from "./harness.ts"

describe.runIf(hasRedis)("a relay under Sentinel", () => {
  it("uses the user, password and database of REDIS_URL, and the sentinels' own password", async () => {
    const [{ options, primary, sentinels }, target] = await Promise.all([startSentinel(), startTarget()])
    await primary.send("ACL", "SETUSER", "relay", "on", ">p@ss", "~*", "&*", "+@all")
    await sentinels[0].send("ACL", "SETUSER", "default", ">hunter2")
    const relay = await startRelay({
      REDIS_URL: `redis://relay:p%40ss@${options.name}/3`,
      REDIS_SENTINELS: `127.0.0.1:${sentinels[0].port}`,
      REDIS_SENTINEL_PASSWORD: "hunter2",
      TARGET_URL: target.url
    })

    const id = await relay.post()
    await eventually(() => expect(target.ids()).toEqual([id]))
    expect(await primary.send("CLIENT", "LIST")).toMatch(/ db=3 .* user=relay\b/)
    expect(await relay.stop()).toMatchObject({ code: 0 })
  })

  it("starts although the first sentinel is silent", async () => {
    const [{ options, sentinels }, target] = await Promise.all([startSentinel(), startTarget()])
    sentinels[0].freeze()
    const relay = await startRelay({
      REDIS_URL: `redis://${options.name}`,
      REDIS_SENTINELS: sentinels.map(({ port }) => `127.0.0.1:${port}`).join(),
      TARGET_URL: target.url
    })

    const id = await relay.post()
    await eventually(() => expect(target.ids()).toEqual([id]))
    expect(await relay.stop()).toMatchObject({ code: 0 })
  })

  it("says why it cannot start if no sentinel answers, knows the name or takes the password", async () => {
    const { options, sentinels } = await startSentinel()
    await sentinels[1].send("ACL", "SETUSER", "default", ">secret")
    const starts = [
      { name: options.name, port: await freePort() },
      { name: "unknown", port: sentinels[0].port },
      { name: options.name, port: sentinels[1].port, password: "hunter2" }
    ].map(
      ({ name, password, port }) =>
        launch({
          REDIS_URL: `redis://${name}`,
          REDIS_SENTINELS: `127.0.0.1:${port}`,
          REDIS_SENTINEL_PASSWORD: password
        }).exit
    )

    const causes = ["ECONNREFUSED", "No such master", "WRONGPASS"]
    for (const [index, { code, output }] of (await Promise.all(starts)).entries()) {
      expect(output).toContain(causes[index])
      expect(output).toMatch(/^relay: cannot use REDIS_URL .*REDIS_SENTINELS/m)
      expect(output).not.toContain("hunter2")
      expect(code).toBe(1)
    }
  })
})
