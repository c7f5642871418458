import { Queue } from "bullmq"
import { describe, expect, it, onTestFinished } from "vitest"
import { type Edits, recipe } from "../docs/pages.ts"
import { startNode } from "../support/process.ts"
import { hasRedis, startRedis } from "../support/redis.ts"

const setUp = async (jobs: number, edits?: Edits) => {
  const redis = await startRedis()
  onTestFinished(redis.stop)
  const queue = new Queue("mail", { connection: { url: redis.url } }).on("error", () => {})
  onTestFinished(() => queue.close())
  for (let n = 1; n <= jobs; n++) await queue.add("welcome", { to: `user${n}` }, { attempts: 2 })
  const app = startNode(recipe("bullmq", edits), [], { REDIS_URL: redis.url })
  return { redis, queue, app, counts: () => queue.getJobCounts("waiting", "active", "completed", "failed") }
}

describe.runIf(hasRedis)("the recipe for BullMQ", () => {
  it("finishes the active jobs at SIGTERM, and leaves the others in Redis", async () => {
    const { app, counts } = await setUp(40)
    await app.waitFor(/sending to user4/)
    app.child.kill("SIGTERM")
    const { code, output } = await app.exit
    expect(code).toBe(0)
    const begun = output.match(/sending to/g)!.length
    expect(begun).toBeLessThan(40)
    expect(await counts()).toMatchObject({ completed: begun, waiting: 40 - begun, active: 0, failed: 0 })
  })

  it("gives a job back that outlasts the grace", async () => {
    const { app, counts } = await setUp(1, { '"2 seconds"': '"1 hour"', '"20 seconds"': '"200 millis"' })
    await app.waitFor(/sending to user1/)
    app.child.kill("SIGTERM")
    expect((await app.exit).code).toBe(1)
    expect(await counts()).toMatchObject({ completed: 0, waiting: 1, active: 0, failed: 0 })
  })

  it("goes on after a job has failed, and after Redis was away", async () => {
    const { app, queue, redis } = await setUp(0, { '"2 seconds"': '"1 millis"' })
    const bad = await queue.add("welcome", null)
    await queue.add("welcome", { to: "before" })
    await app.waitFor(/sent to before/)
    await expect.poll(() => bad.getState(), { timeout: 30_000 }).toBe("failed")

    await redis.stop()
    await app.waitFor(/mail warns/)
    await redis.start()
    await queue.add("welcome", { to: "after" })
    await app.waitFor(/sent to after/)
    app.child.kill("SIGTERM")
    expect((await app.exit).code).toBe(0)
  })
})
