/** A worker with random options under random events, and a record of all that it did. */
import { Clock, Effect, Queue, Random, Schedule, Scheduler, Stream } from "effect"
import { Actor, Lifecycle } from "effect-ensemble"
import { TestClock } from "effect/testing"
import { launch, settle } from "../support/application.ts"
import { captureLogs } from "../support/logs.ts"
import { broker } from "./support.ts"

const pick = (...choices) => Effect.map(Random.nextIntBetween(0, choices.length - 1), (index) => choices[index])
const takes = (millis) => (millis === 0 ? Effect.void : Effect.sleep(millis))

/** No other time is odd, so an attempt that lasted this long has timed out. */
export const handleTimeout = 151

const sources = {
  queue: (queue) => queue,
  effect: (queue) => Queue.take(queue),
  slowEffect: (queue) =>
    Effect.uninterruptibleMask((restore) => Effect.tap(restore(Queue.take(queue)), () => Effect.sleep(10))),
  stream: (queue) => Stream.fromEffectRepeat(Queue.take(queue)),
  chunks: (queue) => Stream.fromQueue(queue),
  wrapper: (_, source) => source.take,
  slowWrapper: (_, source) => (handle) => source.take((message) => Effect.ensuring(handle(message), Effect.sleep(10)))
}

const randomOptions = Effect.fnUntraced(function* (kind, source) {
  const shared = {
    retry: yield* pick(undefined, Schedule.recurs(1), Schedule.spaced(50).pipe(Schedule.upTo({ times: 2 }))),
    handleTimeout: yield* pick(undefined, handleTimeout),
    onHandleFailure: yield* pick("ignore", "ignore", "fail"),
    onFailure: yield* pick("restart", "restart", "shutdown"),
    restart: Schedule.spaced(100),
    grace: yield* pick(200, 10_000, 10_000),
    timeout: yield* pick(undefined, undefined, undefined, 400)
  }
  if (kind === "scheduled") return { ...shared, runAtStart: yield* pick(false, true) }
  const canDrain = ["queue", "stream", "chunks"].includes(source)
  const taking = { ...shared, concurrency: yield* pick(1, 2, 4), drain: canDrain && (yield* pick(false, true)) }
  if (kind === "batcher") return { ...taking, size: yield* pick(1, 3, 5), within: yield* pick(0, 50, 1000) }
  return { ...taking, orderKey: yield* pick(undefined, ({ key }) => key), readAhead: yield* pick(1, 3, 256) }
})

const outcomes = {
  succeeds: () => Effect.void,
  fails: (error) => Effect.fail(error),
  dies: (error) => Effect.die(error),
  hangs: () => Effect.never
}

/** Each attempt is written down with its messages, its times, and its `outcome`, which is "cut" if it was interrupted. */
const randomHandler = (attempts, mayHang: boolean) =>
  Effect.fnUntraced(function* (input) {
    const planned = yield* pick(...Array(8).fill("succeeds"), "fails", "fails", "dies", mayHang ? "hangs" : "succeeds")
    const [duration, cleanup] = [yield* pick(0, 0, 10, 50, 100), yield* pick(0, 0, 0, 20)]
    const clock = yield* Clock.Clock
    const begin = Effect.sync(() => {
      const beside = attempts.filter((other) => other.ended === undefined)
      const [began, error] = [clock.currentTimeMillisUnsafe(), `error ${attempts.length}.`]
      attempts.push({ messages: [input ?? []].flat(), beside, began, error, outcome: "cut" })
      return attempts.at(-1)
    })
    const end = (attempt, exit) => {
      const reason = exit._tag === "Success" ? undefined : exit.cause.reasons[0]._tag
      if (reason !== "Interrupt") attempt.outcome = planned
      else if (clock.currentTimeMillisUnsafe() - attempt.began === handleTimeout) attempt.outcome = "timesOut"
      return Effect.map(takes(cleanup), () => (attempt.ended = clock.currentTimeMillisUnsafe()))
    }
    yield* Effect.acquireUseRelease(
      begin,
      ({ error }) => Effect.andThen(takes(duration), outcomes[planned](error)),
      end
    )
  })

export const simulate = Effect.fnUntraced(function* (kind) {
  const source = yield* pick(...Object.keys(sources))
  const options = yield* randomOptions(kind, source)
  const queue = yield* Queue.unbounded()
  const wrapper = broker(queue)
  const [offered, attempts, logs] = [[], [], captureLogs()]
  const handle = randomHandler(attempts, yield* pick(false, false, true))
  const worker =
    kind === "scheduled"
      ? Actor.scheduled("worker", { ...options, handle, schedule: Schedule.fixed(100) })
      : Actor[kind]("worker", { ...options, handle, take: sources[source](queue, wrapper) })
  const app = yield* launch(Actor.layer(worker), { grace: 20_000 }).pipe(
    Effect.provideService(Scheduler.MaxOpsBeforeYield, yield* pick(2048, 2048, 64, 23, 11)),
    Effect.provide(logs.layer)
  )
  yield* app.inside(Effect.void)

  const offer = Effect.gen(function* () {
    for (let count = yield* pick(1, 2, 8); count > 0; count--) {
      const message = { id: offered.length, key: yield* pick("a", "a", "b", "c", undefined) }
      if (Queue.offerUnsafe(queue, message)) offered.push(message)
    }
  })
  const command = (name) => Effect.forkChild(Effect.exit(app.inside(Lifecycle[name]("worker"))))
  const commands = ["pause", "pause", "resume", "resume", "restart", "stop", "start"].map(command)
  const events = [...Array(12).fill(offer), ...commands]
  const aWhile = Effect.gen(function* () {
    const millis = yield* pick(0, 0, 0, 10, 50, 100, 200)
    if (millis > 0) yield* Effect.andThen(settle, TestClock.adjust(millis))
    for (let turns = yield* pick(0, 0, 1, 2, 3, 5, 8); turns > 0; turns--) yield* Effect.yieldNow
  })
  for (let count = yield* pick(2, 6, 16); count > 0; count--) yield* Effect.andThen(yield* pick(...events), aWhile)

  if (yield* pick(true, false, false, false, false)) yield* Effect.andThen(Queue.fail(queue, "broken."), aWhile)
  const stoppedAt = yield* Clock.currentTimeMillis
  const offeredBeforeStop = offered.length
  yield* Effect.andThen(app.inside(Lifecycle.shutdown()), aWhile)
  yield* Effect.andThen(yield* pick(offer, Effect.void), aWhile)
  if (options.drain && source !== "queue") yield* Queue.end(queue)
  // In steps, so that what follows a timer has its turns before the deadline comes.
  for (let step = 0; step < 300 && app.fiber.pollUnsafe() === undefined; step++) {
    yield* Effect.andThen(settle, TestClock.adjust(step < 100 ? 50 : 200))
  }
  const result = yield* app.finish
  const remaining = []
  while (Queue.sizeUnsafe(queue) > 0) remaining.push(yield* Queue.take(queue))
  const isWrapped = source.toLowerCase().endsWith("wrapper")
  return {
    ...result,
    source,
    isWrapped,
    options,
    offered,
    offeredBeforeStop,
    attempts,
    remaining,
    wrapper,
    logs,
    stoppedAt
  }
})
