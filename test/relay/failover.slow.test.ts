import { setTimeout as sleep } from "node:timers/promises"
import { describe, expect, it, onTestFinished } from "vitest"
import { hasHaproxy, startHaproxy } from "../support/haproxy.ts"
import { hasRedis, startSentinel } from "../support/redis.ts"
import { busiestSecond, eventually, get, keepAlive, request, startRelay, startTarget } from "./harness.ts"

const rate = 50
const slots = ["a", "b"]

type Redis = Awaited<ReturnType<typeof startSentinel>>

const failures: Record<string, (redis: Redis) => unknown> = {
  "is killed": ({ primary }) => primary.stop(),
  "is killed half a second after its replica was cut off": async ({ primary, replica }) => {
    // The primary has no password, so a replica that sends one cannot connect again.
    await replica.send("CONFIG", "SET", "masterauth", "wrong")
    await primary.send("CLIENT", "KILL", "TYPE", "replica")
    await sleep(500)
    await primary.stop()
  },
  "goes silent": ({ primary }) => primary.freeze(),
  "is failed over by command": ({ failOver }) => failOver(),
  "is failed over by command, and needs a replica to write": async ({ failOver, primary }) => {
    await primary.send("CONFIG", "SET", "min-replicas-to-write", 1)
    await failOver()
  }
}

describe.runIf(hasRedis && hasHaproxy)("two relays behind HAProxy go on without a restart, under load", () => {
  it.each(Object.keys(failures))("when the primary of their Redis %s", async (failure) => {
    const redis = await startSentinel()
    const [haproxy, target] = await Promise.all([startHaproxy(slots), startTarget()])
    const relays = await Promise.all(
      slots.map(() =>
        startRelay({
          REDIS_URL: `redis://${redis.options.name}`,
          REDIS_SENTINELS: redis.sentinels.map(({ port }) => `127.0.0.1:${port}`).join(","),
          TARGET_URL: target.url,
          DELIVERY_RATE: `${rate}/s`,
          DELIVERY_CONCURRENCY: "1"
        })
      )
    )
    for (const [index, slot] of slots.entries()) await haproxy.assign(slot, relays[index])

    const agent = keepAlive()
    const accepted: Array<{ id: string; sentAt: number; at: number }> = []
    const statuses = new Set<number>()
    const send = async () => {
      const sentAt = performance.now()
      const { body, status } = await request(`${haproxy.url}/events`, "{}", { agent })
      statuses.add(status)
      if (status === 202) accepted.push({ id: JSON.parse(body).id, sentAt, at: performance.now() })
    }
    let isLoaded = true
    onTestFinished(() => void (isLoaded = false))
    const client = async () => {
      // A backlog, so that it is the rate which holds the deliveries back.
      for (let i = 0; i < 25; i++) await send()
      for (let i = 0; i < 1000 && isLoaded; i++) await Promise.all([send(), sleep(80)])
    }
    const load = Promise.all(Array.from({ length: 4 }, client))
    await target.waitForCount(rate + 1)

    // The replica has all that was accepted before this moment.
    const replicatedAt = performance.now()
    const offset = (info: string) => Number(/master_repl_offset:(\d+)/.exec(info)?.[1])
    const written = offset(await redis.primary.send("INFO", "replication"))
    await eventually(async () =>
      expect(offset(await redis.replica.send("INFO", "replication"))).toBeGreaterThanOrEqual(written)
    )

    const failedAt = performance.now()
    await failures[failure](redis)
    await redis.promoted()
    const promotedAt = performance.now()
    // Until each relay has found the new primary, it may be writing to the old one.
    await eventually(async () => {
      const isOldPrimaryGone =
        !failure.includes("by command") || !/cmd=(eval|script|del)/.test(await redis.primary.send("CLIENT", "LIST"))
      expect(isOldPrimaryGone).toBe(true)
      for (const { url } of relays) expect((await request(`${url}/events`, "{}")).status).toBe(202)
    })
    const recoveredAt = performance.now()
    await eventually(() => expect(accepted.filter(({ sentAt }) => sentAt > recoveredAt).length).toBeGreaterThan(rate))
    isLoaded = false
    await load

    const keys = () => redis.replica.send<Array<string>>("KEYS", "relay:v1:events*")
    await eventually(async () => expect(await keys()).toEqual([]))
    const delivered = new Set(target.ids())
    const lost = accepted.filter(({ id }) => !delivered.has(id))
    const during = ({ at }: { at: number }) => at > failedAt - 1000 && at < recoveredAt + 1000
    console.info(`When the primary ${failure}:`, {
      accepted: accepted.length,
      lost: lost.length,
      repeated: target.deliveries.length - delivered.size,
      busiestSecond: busiestSecond(target.deliveries),
      promotedAfter: Math.round(promotedAt - failedAt),
      recoveredAfter: Math.round(recoveredAt - failedAt)
    })

    expect([202, 503]).toEqual(expect.arrayContaining([...statuses]))
    expect(lost.filter(({ at, sentAt }) => at < replicatedAt || sentAt > recoveredAt)).toEqual([])
    expect(busiestSecond(target.deliveries.filter((delivery) => !during(delivery)))).toBeLessThanOrEqual(
      rate + slots.length
    )
    // For a moment each of the two primaries may grant the whole rate.
    expect(busiestSecond(target.deliveries)).toBeLessThanOrEqual(2 * rate + slots.length)
    for (const relay of relays) {
      expect((await get(`${relay.health}/metrics`)).body).toMatch(/^relay_delivered_total [1-9]/m)
      expect(await relay.stop()).toMatchObject({ code: 0 })
    }
  })
})
