import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Layer, Stream, Supervisor } from "effect"
import { Actor, Group, Lifecycle, Throttle } from "effect-ensemble"
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"
import { vi } from "vitest"
import { advance, launch, plain, quiet, settle } from "../support/application.ts"
import { captureLogs } from "../support/logs.ts"
import { at, lineOf } from "./lines.ts"
import { around, connect, flush, handle, report } from "./stuck.ts"
import { defaults, withDefaults } from "./withDefaults.ts"

const range = (length) => Array.from({ length }, (_, index) => index)
const all = { concurrency: "unbounded" }
const invoices = (count) =>
  Actor.consumer("invoices", { take: Stream.fromIterable(range(count)), handle, concurrency: count })

/** The stacks of an application once it stands still. */
const stacksOf = Effect.fnUntraced(function* (application) {
  const app = yield* launch(application)
  yield* Effect.repeat(settle, { times: 10 })
  const stacks = yield* app.inside(Lifecycle.stacks)
  yield* app.stop
  return stacks
}, quiet)

/** Those of an actor with this body, as `[count, ...frames]`. */
const framesOf = (body) =>
  Effect.map(stacksOf(Actor.layer(Actor.make("a", body))), (stacks) =>
    stacks.map(({ count, frames }) => [count, ...frames])
  )

/** Stops an application, and gives its reminders and the messages of its problems. */
const stopOf = Effect.fnUntraced(function* (application, options?) {
  const logs = captureLogs()
  const app = yield* Effect.provide(launch(application, options), logs.layer)
  yield* Effect.repeat(settle, { times: 10 })
  const { endedAt, errors } = yield* app.stop
  const lines = logs.lines.map(({ text }) => text)
  return { endedAt, lines, error: errors[0], reminders: lines.filter((line) => line.startsWith("Still waiting")) }
})

describe("Lifecycle.stacks", () => {
  it.effect("finds a function that has default parameters, and runs none of them", () =>
    Effect.gen(function* () {
      expect(yield* framesOf(withDefaults(1, { second: 2 }))).toEqual([
        [1, expect.stringContaining("test/observability/withDefaults.ts:7")]
      ])
      expect(defaults.used).toBe(0)
    })
  )

  it.effect("merges the equal stacks of each member, the innermost frame first", () =>
    Effect.gen(function* () {
      const billing = Actor.group("billing", [invoices(3), Actor.make("one", handle(1))])
      const stacks = yield* stacksOf(Actor.layer(billing, Actor.make("bare", Effect.never)))
      expect(stacks).toEqual([
        { path: "billing.invoices", count: 3, frames: [at.send, at.handle] },
        { path: "billing.one", count: 1, frames: [at.send, at.handle] }
      ])
    })
  )

  it.effect("finds a bootstrap and a plain Layer that hang", () =>
    Effect.gen(function* () {
      const stacks = yield* stacksOf(
        Layer.merge(Lifecycle.subsystem("db", { bootstrap: connect }), Layer.effectDiscard(handle(1)))
      )
      expect(stacks).toEqual([
        { path: undefined, count: 1, frames: [at.send, at.handle] },
        { path: "db", count: 1, frames: [at.connect] }
      ])
    })
  )

  it.effect.each([
    ["forkChild", Effect.forkChild],
    ["forkScoped", Effect.forkScoped],
    ["forkDetach", Effect.forkDetach]
  ])("finds the fibers of %s", ([, fork]) =>
    Effect.gen(function* () {
      expect(yield* framesOf(Effect.andThen(fork(connect), Effect.never))).toEqual([[1, at.connect]])
    })
  )

  it.effect("finds the tasks of a Group", () =>
    Effect.gen(function* () {
      expect(yield* framesOf(around(Group.forEach(range(2), handle, { concurrency: 2, timeout: "1 day" })))).toEqual([
        [2, at.send, at.handle],
        [1, 'waiting for the tasks of the group "a"', at.around]
      ])
    })
  )

  it.effect.each([
    ["a timeout", 1, Effect.timeout(connect, "1 day")],
    ["a concurrent forEach", 4, Effect.forEach(range(4), () => Effect.timeout(connect, "1 day"), all)],
    ["a join", 1, Effect.flatMap(Effect.forkChild(connect), Fiber.join)]
  ])("goes on with the frames of the fiber that waits in %s", ([, count, work]) =>
    Effect.gen(function* () {
      expect(yield* framesOf(around(work))).toEqual([[count, at.connect, at.around]])
    })
  )

  it.effect("shows the waiting fiber where what it waits for has no frame", () =>
    Effect.gen(function* () {
      expect(yield* framesOf(around(Effect.timeout(Effect.never, "1 day")))).toEqual([[1, at.around]])
    })
  )

  it.effect("shows an Effect.fn that has no generator", () =>
    Effect.gen(function* () {
      expect(yield* framesOf(around(report()))).toEqual([[1, at.query, at.report, at.around]])
    })
  )

  it.effect("leaves out the Effect.fn in which the application runs", () =>
    Effect.gen(function* () {
      expect(yield* Effect.fn("main")(() => framesOf(connect))()).toEqual([[1, at.connect]])
    })
  )

  it.effect("cuts a deep recursion off", () =>
    Effect.gen(function* () {
      const [stack] = yield* framesOf(range(5000).reduce(around, connect))
      expect(stack).toEqual([1, at.connect, ...range(31).map(() => at.around)])
    })
  )

  it.effect("names the throttle, group or key order that a fiber waits in, and no key", () =>
    Effect.gen(function* () {
      const throttled = Effect.flatMap(Throttle.make({ name: "llm", concurrency: 1 }), (llm) =>
        Effect.forEach(range(3), () => around(llm.run(connect, { key: "secret" })), all)
      )
      expect(yield* framesOf(throttled)).toEqual([
        [2, 'waiting for the throttle "llm"', at.around],
        [1, at.connect, at.around]
      ])
      const fork = Group.fork(connect, { orderKey: "secret" })
      const ordered = Group.run(around(Effect.flatMap(Effect.andThen(fork, fork), (task) => task.join)), {
        name: "crawl"
      })
      expect((yield* framesOf(ordered)).map((stack) => stack.join()).sort()).toEqual([
        `1,${at.connect}`,
        expect.stringMatching(/^1,waiting for the order of a key in the group "a.crawl",around/),
        '1,waiting for the tasks of the group "a.crawl"'
      ])
    })
  )

  it.effect("counts the messages of a consumer that wait for their key, although they have no fiber", () =>
    Effect.gen(function* () {
      const ledger = (orderKey) =>
        Actor.layer(Actor.consumer("ledger", { take: Stream.range(1, 3), handle, concurrency: 3, orderKey }))
      expect(yield* stacksOf(ledger(() => "secret"))).toEqual([
        { path: "ledger", count: 1, frames: ['waiting for the key order of "ledger" with 2 messages'] },
        { path: "ledger", count: 1, frames: [at.send, at.handle] }
      ])
      expect(yield* stacksOf(ledger((id) => id))).toEqual([{ path: "ledger", count: 3, frames: [at.send, at.handle] }])
    })
  )

  it.effect("counts an application inside a member as part of it", () =>
    Effect.gen(function* () {
      expect(yield* framesOf(Actor.run([Actor.make("inner", connect)]))).toEqual([[1, at.connect]])
    })
  )

  it.effect("keeps the user's own Supervisor", () =>
    Effect.gen(function* () {
      const seen = new Set()
      const own = { onStart: (fiber) => seen.add(fiber), onEnd() {}, onBlock() {}, onUnblock() {} }
      let mine
      const body = Effect.withFiber((fiber) => ((mine = fiber), connect))
      const frames = yield* Effect.provideService(framesOf(body), Supervisor.Supervisor, own)
      expect([frames, seen.has(mine)]).toEqual([[[1, at.connect]], true])
    })
  )

  it.effect("counts thousands of fibers exactly, and lets other work run meanwhile", () =>
    Effect.gen(function* () {
      const work = Effect.forEach(range(2000), (index) => (index === 1234 ? flush() : connect), all)
      const app = yield* launch(Actor.layer(Actor.make("a", work)))
      let turns = 0
      const other = yield* Effect.forkChild(
        Effect.forever(
          Effect.andThen(
            Effect.yieldNow,
            Effect.sync(() => turns++)
          )
        )
      )
      const stacks = yield* app.inside(Lifecycle.stacks)
      yield* Fiber.interrupt(other)
      expect(stacks.map(({ count, frames }) => [count, ...frames])).toEqual([
        [1999, at.connect],
        [1, at.flush]
      ])
      expect(turns).toBeGreaterThan(0)
      yield* app.stop
    }).pipe(quiet)
  )

  it.effect("does not keep alive the fibers that nothing can wake", () =>
    Effect.gen(function* () {
      setFlagsFromString("--expose-gc")
      const collect = Effect.andThen(
        Effect.promise(() => new Promise(setImmediate)),
        Effect.sync(runInNewContext("gc"))
      )
      const leak = Effect.map(
        Effect.forkDetach(Effect.never, { startImmediately: true }),
        (fiber) => new WeakRef(fiber)
      )
      const app = yield* launch(Actor.layer(Actor.make("a", connect)))
      const leakMany = app.inside(Effect.forEach(range(20_000), () => leak))
      const [first] = yield* leakMany
      yield* collect
      yield* leakMany
      expect(first.deref()).toBeUndefined()
      expect(yield* app.inside(Lifecycle.stacks)).toEqual([{ path: "a", count: 1, frames: [at.connect] }])
      yield* app.stop
    }).pipe(quiet)
  )

  it.effect("gives what Effect records where there is no inspector", () =>
    Effect.gen(function* () {
      const getBuiltinModule = process.getBuiltinModule.bind(process)
      vi.spyOn(process, "getBuiltinModule").mockImplementation((name) => {
        if (name === "node:inspector") throw new Error("Inspector is not available")
        return getBuiltinModule(name)
      })
      const definition = lineOf("send").replace(/\d+$/, (line) => String(Number(line) - 2))
      expect(yield* framesOf(handle(1))).toEqual([[1, `sendInvoice (${definition})`, lineOf("handle")]])
      expect(yield* framesOf(connect)).toEqual([])
    })
  )

  it.effect("gives what Effect records where a fiber's stack is not as we know it", () =>
    Effect.gen(function* () {
      let stuck
      const app = yield* launch(
        Actor.layer(
          Actor.make(
            "a",
            Effect.withFiber((fiber) => ((stuck = fiber), report()))
          )
        )
      )
      const { _stack } = stuck
      stuck._stack = new Map()
      const [{ frames }] = yield* app.inside(Lifecycle.stacks)
      stuck._stack = _stack
      expect(frames.slice(0, 2)).toEqual([at.query, lineOf("report")])
      yield* app.stop
    }).pipe(quiet)
  )
})

describe("a wait that outlasts its time says where", () => {
  it.effect("in the reminder, in the log and in the error", () =>
    Effect.gen(function* () {
      const { error, lines, reminders } = yield* stopOf(Actor.layer(Actor.group("billing", [invoices(3)])))
      const where = `3 fibers at ${at.send}, in ${at.handle}`
      const forced = "billing.invoices did not end in time, and was interrupted"
      expect(reminders).toContain(`Still waiting for billing.invoices to stop, after 5 s\n  ${where}`)
      expect(lines).toContain(`${forced}\n  ${where}`)
      expect(error.message).toContain(`\n  ${forced}\n    ${where}`)
    })
  )

  it.effect("for a bootstrap that hangs", () =>
    Effect.gen(function* () {
      const logs = captureLogs()
      const app = yield* Effect.provide(launch(Lifecycle.subsystem("db", { bootstrap: connect })), logs.layer)
      yield* advance("5 seconds")
      expect(logs.text()).toBe(`Still waiting for db to start, after 5 s\n  1 fiber at ${at.connect}`)
      yield* app.stop
    })
  )

  it.effect.each([
    ["a subsystem", Lifecycle.subsystem("db", { bootstrap: connect, startTimeout: 1000 }), {}],
    ["the application", Lifecycle.subsystem("db", { bootstrap: connect }), { startTimeout: 1000 }],
    ["the application, in a plain Layer", Layer.effectDiscard(connect), { startTimeout: 1000 }]
  ])("for the startTimeout of %s", ([, application, options]) =>
    Effect.gen(function* () {
      const { errors } = yield* (yield* launch(application, options)).finish
      expect(errors[0].message.split("\n")).toEqual([expect.stringContaining("1000 ms"), `  1 fiber at ${at.connect}`])
    }).pipe(quiet)
  )

  it.effect.each([
    ["a close hook that is interrupted", Lifecycle.subsystem("db", { close: () => connect }), at.connect],
    ["a close hook that is abandoned", Lifecycle.subsystem("db", { close: flush }), at.flush],
    ["an actor's finalizer", Actor.layer(Actor.make("a", Effect.ensuring(Effect.never, connect))), at.connect],
    ["a plain Layer", plain(connect), at.connect]
  ])("for %s", ([, application, frame]) =>
    Effect.gen(function* () {
      const { error, reminders } = yield* stopOf(application)
      expect(reminders[0]).toContain(`after 5 s\n  1 fiber at ${frame}`)
      expect(error.message).toContain(`\n    1 fiber at ${frame}`)
    })
  )

  it.effect.each(["heartbeat", "timeout"])("for an actor's %s", (option) =>
    Effect.gen(function* () {
      const { errors } = yield* (yield* launch(Actor.layer(Actor.make("a", connect, { [option]: 1000 })))).finish
      expect(errors[0].message.split("\n")).toEqual([expect.stringContaining("1000 ms"), `  1 fiber at ${at.connect}`])
    }).pipe(quiet)
  )

  it.effect("for the effect of Lifecycle.use", () =>
    Effect.gen(function* () {
      const work = Effect.uninterruptible(Effect.andThen(Lifecycle.shutdown(), connect))
      const fiber = yield* Effect.forkChild(Effect.flip(Lifecycle.use(Layer.empty, work)))
      yield* advance("1 minute")
      expect((yield* Fiber.join(fiber)).message).toContain(`was abandoned\n    1 fiber at ${at.connect}`)
    }).pipe(quiet)
  )

  it.effect("in a few lines for 10,000 fibers, with the rare kinds among them", () =>
    Effect.gen(function* () {
      const work = Effect.forEach(range(10_001), (index) => (index === 777 ? connect : handle(index)), all)
      const { endedAt, reminders } = yield* stopOf(Actor.layer(Actor.graceful("a", () => work)))
      expect(reminders[0].split("\n  ").slice(1)).toEqual([
        `10000 fibers at ${at.send}, in ${at.handle}`,
        `1 fiber at ${at.connect}`
      ])
      expect(endedAt).toBe(20_000)
    })
  )

  it.effect("for as many of a thousand members as there is time for, and all are reported", () =>
    Effect.gen(function* () {
      const actors = range(1000).map((index) => Actor.graceful(`a${index}`, () => connect))
      const { endedAt, error, reminders } = yield* stopOf(Actor.layer(...actors))
      expect(reminders[0]).toContain(`\n  1 fiber at ${at.connect}`)
      expect([endedAt, error.problems.length]).toEqual([20_000, 1000])
    })
  )

  it.effect("for the first of hundreds of members that are abandoned", () =>
    Effect.gen(function* () {
      const { error } = yield* stopOf(Actor.layer(...range(300).map((index) => Actor.make(`a${index}`, flush()))))
      expect(error.message.split(`1 fiber at ${at.flush}`).length - 1).toBe(10)
    })
  )

  it.effect("in a few lines for many stacks that are long", () =>
    Effect.gen(function* () {
      const work = Effect.forEach(range(8), (index) => range(index + 6).reduce(around, connect), all)
      const { reminders } = yield* stopOf(Actor.layer(Actor.graceful("a", () => work)))
      const lines = reminders[0].split("\n  ").slice(1)
      expect(lines[0]).toBe(`1 fiber at ${at.connect}${`, in ${at.around}`.repeat(5)}, and 1 more`)
      expect(lines.slice(5)).toEqual(["and 3 fibers elsewhere"])
    })
  )
})
