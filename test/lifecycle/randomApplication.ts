// Makes a random application whose parts write down each piece of work, each error and each message.
import { Effect, Layer, Queue, Random, Schedule } from "effect"
import { Actor, Lifecycle } from "effect-ensemble"
import { hang } from "../support/application.ts"

export const pick = (...choices) => Effect.map(Random.nextIntBetween(0, choices.length - 1), (index) => choices[index])

export const makeWorld = () => ({
  /** The messages of the errors that were raised. */
  raised: [],
  /** The work of a stop that has begun, and not reached its end. */
  unfinished: new Set(),
  /** Opens minus closes, for each subsystem. */
  open: new Map(),
  opens: 0,
  mailboxes: [],
  paths: [],
  /** The parts that have work which takes time or goes wrong. No other may be blamed. */
  suspects: new Set()
})

const troubles = ["slow", "slow", "fails", "dies", "quits", "never", "hangs"]

/** Work that may go wrong, and may provide itself a subsystem. */
const randomWork = Effect.fnUntraced(function* (world, part, what, odds, depth = 0) {
  const how = (yield* Random.next) < odds ? yield* pick(...troubles) : "quick"
  if (how !== "quick") world.suspects.add(part)
  const raise = () => {
    const error = new Error(`<error ${world.raised.length} of ${what}>`)
    world.raised.push(error.message)
    return error
  }
  const work = {
    quick: Effect.void,
    slow: Effect.sleep(yield* pick(100, 700, 2500)),
    fails: Effect.failSync(raise),
    dies: Effect.delay(Effect.orDie(Effect.failSync(raise)), 100),
    quits: Effect.interrupt,
    never: Effect.never,
    hangs: hang
  }[how]
  if (depth > 0 || (yield* Random.next) > 0.3) return work
  world.suspects.add(part)
  return Effect.provide(work, yield* randomSubsystem(world, part, "temp", odds, depth + 1))
})

/** Work that a clean stop must see to its end. */
const mustFinish = (world, what, work) =>
  Effect.suspend(() => {
    const piece = { what }
    world.unfinished.add(piece)
    return Effect.map(work, () => void world.unfinished.delete(piece))
  })

const cleanup = (world, part, what, odds, depth?) =>
  Effect.map(randomWork(world, part, what, odds, depth), (work) => mustFinish(world, what, work))

const finalizers = Effect.fnUntraced(function* (world, part, odds, depth?) {
  const all = yield* Effect.forEach([1, 2], (n) => cleanup(world, part, `finalizer ${n} of ${part}`, odds, depth))
  return Effect.forEach(all, (one) => Effect.addFinalizer(() => Effect.orDie(one)))
})

const randomSubsystem = Effect.fnUntraced(function* (world, part, name, odds, depth = 0) {
  const id = `${name} of ${part}`
  const count = (change) => Effect.sync(() => world.open.set(id, (world.open.get(id) ?? 0) + change))
  const opening = yield* randomWork(world, part, `the bootstrap of ${id}`, odds / 3, depth)
  const close = yield* cleanup(world, part, `the close of ${id}`, odds, depth)
  const notify = yield* cleanup(world, part, `the notify of ${id}`, odds / 2, depth)
  const pause = yield* randomWork(world, part, `the pause of ${id}`, odds, depth)
  const opened = Effect.sync(() => {
    world.opens++
    world.open.set(id, (world.open.get(id) ?? 0) + 1)
  })
  return Lifecycle.subsystem(name, {
    bootstrap: Effect.all([yield* finalizers(world, part, odds / 2, depth), opening]).pipe(Effect.andThen(opened)),
    close: () => Effect.andThen(count(-1), close),
    notify: () => notify,
    pause: () => pause,
    retry: yield* pick(undefined, undefined, Schedule.recurs(1)),
    closeTimeout: yield* pick(undefined, undefined, 1000)
  })
})

const randomConsumer = Effect.fnUntraced(function* (world, name, odds) {
  const mailbox = { name, queue: yield* Queue.unbounded(), sent: 0, ended: 0 }
  world.mailboxes.push(mailbox)
  const jobs = yield* Effect.forEach([0, 1, 2], (n) => randomWork(world, name, `job ${n} of ${name}`, odds))
  // A message has ended when it was handled or has failed. One that another fiber interrupted has not.
  const handle = (n) =>
    Effect.withFiber(({ id }) =>
      Effect.onExit(jobs[n % 3], (exit) =>
        Effect.sync(() => {
          const interruptions = exit.cause?.reasons.filter(({ _tag }) => _tag === "Interrupt") ?? []
          if (interruptions.every(({ fiberId }) => fiberId === id)) mailbox.ended++
        })
      )
    )
  return Actor.consumer(name, {
    take: mailbox.queue,
    handle,
    concurrency: yield* pick(1, 3),
    drain: yield* pick(true, false),
    onHandleFailure: yield* pick("ignore", "ignore", "fail"),
    onFailure: yield* pick("shutdown", "restart")
  })
})

const randomActor = Effect.fnUntraced(function* (world, name, odds) {
  const kind = yield* pick("consumer", "consumer", "graceful", "hooked")
  if (kind === "consumer") return yield* randomConsumer(world, name, odds)
  const acquire = yield* finalizers(world, name, odds / 2)
  const last = yield* cleanup(world, name, `the last work of ${name}`, odds)
  if (kind === "graceful") return Actor.graceful(name, (stopping) => Effect.all([acquire, stopping, last]))
  const beside = yield* cleanup(world, name, `the finalizer of the body of ${name}`, odds, 1)
  const done = yield* Queue.unbounded()
  const body = Effect.all([acquire, Queue.take(done)])
  // The hook and the body end side by side.
  const stop = Effect.andThen(Queue.offer(done, true), last)
  return Actor.make(
    name,
    Effect.andThen(
      body,
      Effect.catchCauseIf(
        beside,
        (cause) => cause.reasons.every(({ _tag }) => _tag === "Interrupt"),
        () => Effect.die("quit")
      )
    ),
    { stop }
  )
})

export const randomApplication = Effect.fnUntraced(function* (world) {
  const odds = yield* pick(0, 0.05, 0.15, 0.4)
  let application = Layer.empty
  for (let n = 0, size = yield* Random.nextIntBetween(1, 5); n < size; n++) {
    const name = `n${n}`
    const kind = yield* pick("subsystem", "subsystem", "adopted", "plain", "actor", "actor", "group")
    const plain = () => Effect.map(finalizers(world, name, odds), Layer.effectDiscard)
    const layer = yield* {
      subsystem: () => randomSubsystem(world, name, name, odds),
      adopted: () => Effect.map(plain(), (inner) => Lifecycle.adopt(name, inner)),
      plain,
      actor: () => Effect.map(randomActor(world, name, odds), Actor.layer),
      group: () =>
        Effect.map(
          Effect.forEach(["a", "b"], (child) => randomActor(world, `${name}${child}`, odds)),
          (actors) => Actor.layer(Actor.group(name, actors))
        )
    }[kind]()
    if (kind !== "plain") world.paths.push(name)
    application = (yield* pick(true, false)) ? Layer.merge(application, layer) : Lifecycle.inOrder(application, layer)
  }
  return application
})
