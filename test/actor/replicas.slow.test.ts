import { describe, expect, onTestFinished, test, vi } from "vitest"
import { startNode } from "../support/process.ts"
import { hasRedis, startRedis } from "../support/redis.ts"

const lease = 2000
const eventually = (check) => vi.waitFor(check, { timeout: 60_000, interval: 20 })

const startReplicas = async () => {
  const redis = await startRedis()
  onTestFinished(redis.stop)
  const replicas = [0, 1, 2].map(() => {
    const replica = startNode("test/actor/fixtures/replica.ts", [redis.url, String(lease)])
    const times = (event) => [...replica.output().matchAll(new RegExp(`^${event} (\\d+)$`, "gm"))].map(([, at]) => +at)
    return { ...replica, times, holds: () => times("took").length > times("left").length }
  })
  await Promise.all(replicas.map(({ waitFor }) => waitFor(/^ready/m)))
  const served = () => replicas.flatMap(({ times }) => times("served")).toSorted((a, b) => a - b)
  const servesAgain = (count) => {
    const before = served().length
    return eventually(() => expect(served().length).toBeGreaterThanOrEqual(before + count))
  }
  /** The replica that has the slot, among those that are alive. */
  const holder = () =>
    eventually(() => {
      const holders = replicas.filter(({ child, holds }) => !child.killed && holds())
      expect(holders).toHaveLength(1)
      return holders[0]
    })
  return { redis, replicas, served, servesAgain, holder }
}

const seconds = (times) => times.map((at) => Math.floor(at / 1000))

describe.runIf(hasRedis)("three processes with one exclusive job", () => {
  test("serve each time once, and hand over at SIGTERM and at SIGKILL", async () => {
    const { holder, replicas, served, servesAgain } = await startReplicas()
    await servesAgain(3)
    const first = await holder()
    expect(replicas.filter(({ times }) => times("served").length > 0)).toEqual([first])

    first.child.kill("SIGTERM")
    expect((await first.exit).code).toBe(0)
    const second = await holder()
    const handOver = second.times("took")[0] - first.times("left")[0]
    expect(handOver).toBeGreaterThanOrEqual(0)
    expect(handOver).toBeLessThan(1000)
    await servesAgain(2)

    second.child.kill("SIGKILL")
    const killedAt = Date.now()
    const third = await holder()
    // The lease ends on Redis's clock, and the survivor needs a moment to hear of it.
    expect(third.times("took")[0] - killedAt).toBeLessThan(lease + 500)
    await servesAgain(2)
    expect(seconds(served())).toEqual([...new Set(seconds(served()))])
  })

  test("stay ready and alive through an outage of many leases, and then one goes on", async () => {
    const { holder, redis, replicas, served, servesAgain } = await startReplicas()
    await servesAgain(1)
    await redis.stop()
    await eventually(() => expect(replicas.some(({ holds }) => holds())).toBe(false))
    const [duringOutage, probes] = [served().length, replicas.map(({ times }) => times("ready").length)]
    // At ten probes a second that is four leases, as a minute is for the default lease.
    await eventually(() => {
      for (const [index, { times }] of replicas.entries())
        expect(times("ready").length).toBeGreaterThan(probes[index] + 80)
    })
    expect(served()).toHaveLength(duringOutage)

    await redis.start()
    await servesAgain(3)
    await holder()
    expect(seconds(served())).toEqual([...new Set(seconds(served()))])
    expect(replicas.flatMap(({ times }) => times("unready"))).toEqual([])
    for (const { child } of replicas) child.kill("SIGTERM")
    expect((await Promise.all(replicas.map(({ exit }) => exit))).map(({ code }) => code)).toEqual([0, 0, 0])
  })
})
