import { expect, it } from "@effect/vitest"
import { Effect, Layer, Queue } from "effect"
import { Actor, Throttle } from "effect-ensemble"
import { gate, serve, serveMeasured } from "./harness.ts"

it("the status has the load of each worker and named throttle, second by second for a minute", async () => {
  const queue = Effect.runSync(Queue.unbounded())
  const slow = gate()
  const Worker = Layer.unwrap(
    Effect.gen(function* () {
      const named = yield* Throttle.make({ name: "api", concurrency: 1, maxQueue: 1 })
      const nameless = yield* Throttle.make({ concurrency: 9 })
      const handle = ({ work }) => nameless.run(named.run(work))
      return Actor.layer(Actor.consumer("orders", { take: queue, handle, concurrency: 4, orderKey: ({ key }) => key }))
    })
  )
  const app = await serveMeasured(Worker)
  const offer = (...keys) =>
    app.inside(
      Queue.offerAll(
        queue,
        keys.map((key) => ({ key, work: slow.await }))
      )
    )
  // One runs, one is queued, one is refused, and one waits for its key.
  await offer("a", "b", "c", "a")
  app.tick()
  const busy = { running: 1, waiting: 1, passed: 1, failed: 1 }
  expect((await app.status()).throttleLoad).toEqual([{ name: "api", limit: 1, ...busy, lastMinute: [busy] }])

  slow.open()
  await offer()
  app.tick()
  expect((await app.status()).actorLoad).toEqual([
    {
      name: "orders",
      running: 0,
      waiting: 0,
      passed: 3,
      failed: 1,
      lastMinute: [
        { running: 2, waiting: 1, passed: 0, failed: 1 },
        { running: 0, waiting: 0, passed: 3, failed: 0 }
      ]
    }
  ])

  app.tick(59)
  const { lastMinute } = (await app.status()).actorLoad[0]
  expect([lastMinute.length, lastMinute[0].passed]).toEqual([60, 3])
})

it("the workers of another application in the process are not shown", async () => {
  const worker = (name) => Actor.layer(Actor.consumer(name, { take: Effect.never, handle: () => Effect.void }))
  await serve(worker("theirs"))
  const namesake = Actor.layer(Actor.make("theirs", Effect.never))
  const { actorLoad } = await (await serve(Layer.merge(worker("ours"), namesake))).status()
  expect(actorLoad.map(({ name }) => name)).toEqual(["ours"])
})

it("a throttle is shown until the last of its name has closed", async () => {
  const make = (name) => Throttle.make({ name, concurrency: 1 })
  const closed = Effect.scoped(Effect.all([make("gone"), make("kept")]))
  const app = await serveMeasured(Layer.effectDiscard(Effect.andThen(make("kept"), closed)))
  expect((await app.status()).throttleLoad.map(({ name }) => name)).toEqual(["kept"])
})

it("no more than 100 throttles are followed", async () => {
  const throttles = Array.from({ length: 105 }, (_, index) => Throttle.make({ name: `t${index}`, concurrency: 1 }))
  const app = await serveMeasured(Layer.effectDiscard(Effect.all(throttles)))
  expect((await app.status()).throttleLoad).toHaveLength(100)
})
