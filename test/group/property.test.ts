import { expect, it } from "@effect/vitest"
import { Cause, Effect, Exit, Schedule, Scope, Stream } from "effect"
import * as Group from "effect-ensemble/Group"
import * as Throttle from "effect-ensemble/Throttle"
import { simulation } from "./simulation.ts"
import { errorsIn, generator, probe, type Random, range } from "./support.ts"

const seeds = Number(process.env.GROUP_SEEDS ?? 1500)

interface Tree {
  readonly id: string
  readonly millis: number
  readonly ending: "succeed" | "Fail" | "Die" | "interrupt"
  readonly cleanup: "none" | "slow" | "Die"
  readonly action: "leave" | "join" | "await" | "cancel"
  readonly options: Group.TaskOptions<unknown>
  readonly children: Array<Tree>
}

const grow = (random: Random, id: string, depth: number, risk: number): Tree => {
  const children = range(depth === 0 ? 0 : random.below(4)).map((n) => grow(random, `${id}${n}`, depth - 1, risk))
  const leaf = children.length === 0
  return {
    id,
    millis: random.pick(0, 0, 1, 2, 7),
    ending: random.below(10) < risk ? random.pick("Fail", "Fail", "Die", "interrupt") : "succeed",
    cleanup: random.below(30) < risk ? "Die" : random.pick("none", "none", "slow"),
    action: random.pick("leave", "join", "await", "await", "cancel"),
    options: {
      name: random.pick(undefined, "task"),
      timeout: leaf ? random.pick(undefined, undefined, 5) : undefined,
      retry: leaf ? random.pick(undefined, undefined, Schedule.recurs(1)) : undefined
    },
    children
  }
}

const check = (seed: number) => {
  const random = generator(seed)
  const world = simulation(random.pick(3, 4, 5, 7, 11, 23, 64, 2048))
  const seen = probe()
  const form = random.pick("run", "run", "make", "make", "read", "forEach", "settle", "stream")
  const nests = form === "run" || form === "make" || form === "read"
  const risk = random.pick(0, 1, 4)
  const roots = range(random.below(nests ? 4 : 9)).map((n) => grow(random, `t${n}`, nests ? 2 : 0, risk))
  const limit = random.pick(1, 1, 2, 3, Infinity)
  const mode = random.pick("fail-fast", "collect")
  const maxErrors = mode === "collect" ? random.pick(undefined, undefined, 2) : undefined
  const deadline = random.pick(undefined, undefined, undefined, 6)
  const interruptAt = random.pick(Infinity, Infinity, random.below(60))
  const discard = form !== "stream" && form !== "settle" && form !== "read" && random.below(4) === 0
  const made = world.fork(Scope.provide(Throttle.make({ concurrency: random.pick(1, 2) }), Scope.makeUnsafe()))
  world.run()
  const throttle = random.pick(undefined, undefined, Effect.runSync(made.pollUnsafe()!))

  let progress = { total: 0, queued: 0, running: 0, failed: 0 }
  let working = 0
  const onProgress = (next: Group.Progress) => {
    const stopping = progress.failed >= (mode === "collect" ? (maxErrors ?? Infinity) : 1)
    if (stopping && next.running > progress.running) faults.push("a task started while the group was stopping")
    progress = next
  }
  const options = {
    concurrency: limit === Infinity ? "unbounded" : limit,
    mode,
    maxErrors,
    deadline,
    onProgress
  } as const
  const faults: Array<string> = []

  const work = (millis: number) =>
    Effect.acquireUseRelease(
      Effect.sync(() => ++working > limit && faults.push("more tasks worked than the limit allows")),
      () => (millis === 0 ? Effect.void : Effect.sleep(millis)),
      () => Effect.sync(() => working--)
    )

  type Fork = (
    task: Effect.Effect<any, any, any>,
    options: any
  ) => Effect.Effect<Group.Task<unknown, unknown>, unknown, any>
  const forkAll = Effect.fnUntraced(function* (trees: Array<Tree>, fork: Fork): Generator<any, void, any> {
    const tasks = []
    for (const tree of trees)
      tasks.push(yield* Effect.tap(fork(taskOf(tree, fork), { ...tree.options, throttle }), seen.keep))
    for (const [index, { action }] of trees.entries()) if (action !== "leave") yield* tasks[index][action]
  })
  const taskOf = (tree: Tree, fork?: Fork): Effect.Effect<string, unknown, any> => {
    const { children, cleanup, ending, id, millis } = tree
    // An error that is retried is not the task's outcome, so it may go untold.
    const raise = (kind: "Fail" | "Die") =>
      kind === "Fail" && tree.options.retry ? Effect.fail(id) : seen.raise(kind, id)
    const end = ending === "succeed" ? Effect.succeed(id) : ending === "interrupt" ? Effect.interrupt : raise(ending)
    const body = Effect.all([work(millis), forkAll(children, fork!), work(millis)])
    const release =
      cleanup === "Die" ? seen.raise("Die", `${id} cleanup`) : cleanup === "slow" ? Effect.sleep(3) : Effect.void
    return seen.hold(Effect.andThen(body, end), release)
  }

  const maxQueue = random.pick(0, 1, 1024)
  const items = random.pick<Group.Items<Tree>>(roots, roots.values(), Stream.rechunk(Stream.fromIterable(roots), 2))
  const each = { ...options, throttle, task: (tree: Tree) => tree.options }
  const programs = {
    run: () => Group.run(forkAll(roots, Group.fork), { ...options, maxQueue, discard }),
    make: () =>
      Effect.scoped(
        Effect.flatMap(Group.make({ ...options, maxQueue, discard }), (group) =>
          Effect.andThen(Effect.exit(forkAll(roots, group.fork)), group.join)
        )
      ),
    read: () =>
      Effect.scoped(
        Effect.flatMap(Group.make({ ...options, maxQueue, ordered: seed % 2 === 0 }), (group) => {
          const produce = Effect.andThen(Effect.exit(forkAll(roots, group.fork)), group.seal)
          const read = Stream.runForEach(group.outcomes, (outcome) =>
            Effect.andThen(seen.read(outcome), Effect.sleep(1))
          )
          return Group.all([read, produce])
        })
      ),
    forEach: () => Group.forEach(items, (tree) => taskOf(tree), { ...each, discard }),
    settle: () => Group.settle(items, (tree) => taskOf(tree), each),
    stream: () =>
      Stream.runForEach(
        Group.stream(items, (tree) => taskOf(tree), { ...each, ordered: seed % 2 === 0 }),
        seen.read
      )
  }

  const fiber = world.fork(programs[form]() as Effect.Effect<any, unknown>)
  fiber.addObserver(() => {
    if (seen.open > 0 || world.fibers > 0) faults.push("something outlived the group")
    if (progress.running + progress.queued > 0) faults.push("the last counts have tasks left")
  })
  world.run(interruptAt === Infinity ? undefined : interruptAt)
  const interrupted = interruptAt < Infinity && fiber.pollUnsafe() === undefined
  if (interrupted) fiber.interruptUnsafe()
  world.run()
  const exit = fiber.pollUnsafe()
  if (exit === undefined) return ["it hangs"]

  if (throttle !== undefined && Effect.runSync(throttle.stats).running > 0) faults.push("the throttle is held")

  const outcomes = seen.tasks.map((task) => Effect.runSync(task.await))
  if (new Set(outcomes.map((outcome) => outcome.index)).size < outcomes.length) faults.push("two tasks share an index")
  const told = new Set([...errorsIn(exit), ...errorsIn(world.logged), ...errorsIn(seen.outcomes)])
  // A handle does not log a failure that was raised in a joiner of its Task.
  const joined = (error: string) =>
    (form === "make" || form === "read") && roots.some((root) => root.action === "join" && error.startsWith(root.id))
  for (const error of seen.raised) if (!told.has(error) && !joined(error)) faults.push(`${error} is lost`)
  if (interrupted) return Exit.hasInterrupts(exit) ? faults : [...faults, "the interruption is lost"]

  const failed = progress.failed
  if (form === "settle" || form === "stream") {
    const all: Array<Group.Outcome<string, unknown>> = form === "stream" ? seen.outcomes : Effect.runSync(exit).outcomes
    const indices = all.map((outcome) => outcome.index).toSorted((a, b) => a - b)
    if (String(indices) !== String(range(items === roots ? roots.length : all.length)))
      faults.push("an item has no outcome")
    if (all.filter((outcome) => outcome._tag === "Failed").length !== failed)
      faults.push("the counts differ from the outcomes")
    for (const outcome of all) {
      if (
        outcome._tag === "Succeeded" &&
        (outcome.value !== roots[outcome.index].id || roots[outcome.index].ending !== "succeed")
      ) {
        faults.push("a success is not that of its item")
      }
    }
  } else if (form === "read") {
    if (seen.outcomes.length !== progress.total) faults.push("the reader has missed an outcome")
  } else if (Exit.isSuccess(exit)) {
    // With `discard`, a handle logs the failures that came before its join.
    if (failed > 0 && !(form === "make" && discard)) faults.push("it succeeded though a task failed")
    if (form === "forEach" && !discard && String(exit.value) !== String(roots.map((tree) => tree.id)))
      faults.push("the values are wrong")
  } else {
    if (failed > 0 && Cause.hasInterruptsOnly(exit.cause)) faults.push("a failure became an interruption")
    if (failed === 0 && risk === 0 && deadline === undefined) faults.push("it failed for no reason")
  }
  return faults
}

it(`keeps the guarantees over ${seeds} random task trees, with random outcomes, options and interruptions`, () => {
  const found = range(seeds).flatMap((seed) => check(seed).map((fault) => `seed ${seed}: ${fault}`))
  expect(found.slice(0, 10)).toEqual([])
})
