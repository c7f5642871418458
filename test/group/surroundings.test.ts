/** A group among the things around it: context, sources, Layers, logs, metrics and batched requests. */
import { describe, expect, it } from "@effect/vitest"
import { Context, Effect, Exit, Layer, Metric, Request, RequestResolver, Schedule } from "effect"
import * as Group from "effect-ensemble/Group"
import { AsyncLocalStorage } from "node:async_hooks"
import { PassThrough } from "node:stream"
import { captureLogs } from "../support/logs.ts"
import { after, defectOf, failAfter, range, reasons, succeed } from "./support.ts"

describe("context", () => {
  it.live.each([{}, { orderKey: "k" }])("a queued task sees its forker's AsyncLocalStorage, with %o", (options) =>
    Effect.gen(function* () {
      const user = new AsyncLocalStorage<string>()
      const group = yield* Group.make<string | undefined, never>({ concurrency: 1 })
      const task = Effect.map(Effect.sleep(1), () => user.getStore())
      for (const name of ["a", "b", "c"]) user.run(name, () => Effect.runFork(group.fork(task, options)))
      expect((yield* group.join).successes).toEqual(["a", "b", "c"])
    })
  )

  it.effect("a task of one handle is not taken for a task of the handle whose task forked it", () =>
    Effect.gen(function* () {
      const downloads = yield* Group.make<void, unknown>()
      const checks = yield* Group.make<boolean, unknown>()
      let cleaned = false
      const check = Effect.map(Effect.delay(downloads.cancel, 5), () => cleaned)
      const cleanup = Effect.map(Effect.sleep(100), () => (cleaned = true))
      yield* downloads.fork(Effect.ensuring(Effect.andThen(checks.fork(check), Effect.never), cleanup))
      expect((yield* succeed(checks.join)).value.successes).toEqual([true])
    })
  )

  it.effect("the arguments that Effect.fn passes as options are a defect that shows the way out", () =>
    Effect.gen(function* () {
      expect(yield* defectOf(Group.run(Effect.void, 7 as never))).toMatch(/Effect\.fn.*\(body\) => Group\.run\(body\)/)
    })
  )
})

describe("a source", () => {
  const iterable = (next: () => Promise<IteratorResult<number>>, leave: () => Promise<never>) => ({
    [Symbol.asyncIterator]: () => ({ next, return: leave })
  })

  it.live("gets no return() once it has reported its end", () =>
    Effect.gen(function* () {
      const rows = range(3).values()
      const cursor = iterable(
        async () => rows.next(),
        () => Promise.reject("released twice")
      )
      expect(yield* Group.forEach(cursor, Effect.succeed, { concurrency: 2 })).toEqual([0, 1, 2])
    })
  )

  it.live("has its read error first in the Cause, whatever closing raises", () =>
    Effect.gen(function* () {
      let row = 0
      const next = () => (row === 2 ? Promise.reject("read") : Promise.resolve({ value: row++ }))
      const group = Group.forEach(
        iterable(next, () => Promise.reject("close")),
        () => Effect.never,
        { concurrency: 8 }
      )
      const exit = yield* Effect.exit(Effect.provide(group, captureLogs().layer))
      expect(reasons(exit)).toEqual([{ died: "read" }, { died: "close" }])
    })
  )

  it.live.each([1, 4])("that is a quiet Node stream is closed after the last task, at concurrency %d", (concurrency) =>
    Effect.gen(function* () {
      const stream = new PassThrough()
      stream.write("job")
      let closedEarly = true
      const task = Effect.ensuring(
        failAfter(5, "bad"),
        Effect.sync(() => (closedEarly = stream.destroyed))
      )
      yield* Effect.ignore(Group.forEach(stream, () => task, { concurrency }))
      expect([closedEarly, stream.destroyed]).toEqual([false, true])
    })
  )

  it.live("that is a web stream is read to its end, cancelled while it is quiet, or fails the group", () =>
    Effect.gen(function* () {
      let cancelled = false
      const read = (
        end: (controller: ReadableStreamDefaultController<number>) => void,
        task: Effect.Effect<number, string>
      ) => {
        const items = new ReadableStream<number>({
          start: (controller) => controller.enqueue(1),
          pull: end,
          cancel: () => void (cancelled = true)
        })
        return Effect.exit(Group.forEach(items, () => task, { concurrency: 2 }))
      }
      expect(yield* read((controller) => controller.close(), after(1, 1))).toEqual(Exit.succeed([1]))
      expect(reasons(yield* read((controller) => controller.error("lost"), Effect.never))).toEqual([{ died: "lost" }])
      expect(cancelled).toBe(false)
      expect(reasons(yield* read(() => {}, failAfter(5, "bad")))).toEqual(["bad"])
      expect(cancelled).toBe(true)
    })
  )
})

describe("the log", () => {
  const logsOf = (program: Effect.Effect<unknown, unknown>) => {
    const logs = captureLogs()
    return Effect.map(succeed(Effect.provide(Effect.exit(program), logs.layer)), () =>
      logs.lines.map(({ text }) => text)
    )
  }

  it.effect("has one warning for tasks that outlive a Layer provided inside the group", () =>
    Effect.gen(function* () {
      class Db extends Context.Service<Db, string>()("Db") {}
      const withDb = Effect.provide(Layer.effect(Db, Effect.succeed("db")))
      const fork = Group.fork(Effect.delay(Effect.service(Db), 10))
      expect(yield* logsOf(Group.run(withDb(Effect.andThen(fork, fork))))).toEqual([
        expect.stringContaining("has outlived a Layer that was provided inside Group.run")
      ])
      expect(yield* logsOf(Group.run(withDb(Effect.flatMap(fork, (task) => task.join))))).toEqual([])
      expect(yield* logsOf(withDb(Group.run(fork)))).toEqual([])
    })
  )

  it.effect("has the errors of a task that is stopped between its retries, under a name on one line", () =>
    Effect.gen(function* () {
      let attempt = 0
      const flaky = Effect.suspend(() => Effect.fail(`error ${++attempt}`))
      const fork = Group.fork(flaky, { name: "a\nb", retry: Schedule.spaced(10) })
      expect(yield* logsOf(Group.run(fork, { deadline: 15 }))).toEqual([
        expect.stringMatching(/^a\\nb was stopped while retrying.*error 1.*error 2/s)
      ])
    })
  )
})

it.live("requests are batched as under Effect.forEach", () =>
  Effect.gen(function* () {
    interface Get extends Request.Request<void> {
      readonly _tag: "Get"
      readonly id: number
    }
    const sizes: Array<number> = []
    const resolver = RequestResolver.make<Get>((entries) =>
      Effect.map(Effect.sleep(1), () => {
        sizes.push(entries.length)
        for (const entry of entries) entry.completeUnsafe(Exit.void)
      })
    )
    const get = (id: number) => Effect.request(Request.tagged<Get>("Get")({ id }), resolver)
    yield* Group.forEach(range(5000), get, { concurrency: 1000 })
    expect(sizes).toEqual([1000, 1000, 1000, 1000, 1000])
  })
)

describe("metrics", () => {
  const withRegistry = <A, E, R>(test: Effect.Effect<A, E, R>) =>
    Effect.provideService(test, Metric.MetricRegistry, new Map())
  const read = Effect.map(Metric.snapshot, (metrics) =>
    Object.fromEntries(
      metrics.map(({ attributes, id, state }) => [
        [id.replace("ensemble_group_", ""), attributes?.group, attributes?.outcome ?? []].flat().join(" "),
        "value" in state ? state.value : "count" in state ? state.count : undefined
      ])
    )
  )

  it.effect("count the tasks of named groups, and those of one name add up", () =>
    Effect.gen(function* () {
      yield* Group.forEach([1], Effect.succeed, { concurrency: 1 })
      expect(yield* read).toEqual({})
      yield* Group.settle([Effect.void, Effect.fail("bad")], (task) => task, { concurrency: 1, name: "jobs" })
      const group = yield* Group.make({ concurrency: 1, name: "jobs" })
      yield* Effect.forEach(range(3), () => group.fork(Effect.never))
      expect(yield* read).toMatchObject({ "running jobs": 1, "queued jobs": 2 })
      yield* group.cancel
      expect(yield* read).toEqual({
        "running jobs": 0,
        "queued jobs": 0,
        "tasks_total jobs succeeded": 1,
        "tasks_total jobs failed": 1,
        "tasks_total jobs interrupted": 1,
        "tasks_total jobs skipped": 2
      })
    }).pipe(withRegistry)
  )

  it.effect("take at most 200 names", () =>
    Effect.gen(function* () {
      for (const n of range(203)) yield* Group.all([Effect.void], { name: `job ${n}` })
      expect((yield* read)["tasks_total (other) succeeded"]).toBe(3)
    }).pipe(withRegistry)
  )
})
