/**
 * Feeds a collection's items to the engine, and asks for more only when a slot is free.
 */
import * as Cause from "effect/Cause"
import * as Channel from "effect/Channel"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"
import * as Pull from "effect/Pull"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import * as Options from "../shared/options.ts"
import * as Attempt from "./attempt.ts"
import type { Engine, Feed } from "./engine.ts"
import { withPath } from "./names.ts"
import { checkTask, type TaskOptions } from "./options.ts"
import { Task, type Work } from "./task.ts"

export type MakeWork = (item: unknown, index: number) => Work

const isAsyncIterable = (value: unknown): value is AsyncIterable<unknown> =>
  Predicate.hasProperty(value, Symbol.asyncIterator)

/** An Effect is iterable too, for the sake of `yield*`. */
const itemsRule = Options.rule(
  "an Iterable, an AsyncIterable or a Stream",
  (value) =>
    Stream.isStream(value) || isAsyncIterable(value) || (Predicate.isIterable(value) && !Effect.isEffect(value))
)

/** An iterator may be endless, so with this many of its tasks running, each further one counts towards a yield. */
const multitude = 10_000

export class Source implements Feed {
  sealed = false
  busy = false
  private readonly engine: Engine
  private readonly f: MakeWork
  private readonly plain: boolean
  /** The items at hand are those from `offset` to `end`. An array is one chunk. */
  private chunk: ReadonlyArray<unknown> = []
  private offset = 0
  private end = 0
  private iterator: Iterator<unknown> | undefined = undefined
  private stream: Stream.Stream<unknown, unknown> | undefined = undefined
  /** An async iterator may be open before it is first read. */
  private readonly mayBeOpen: boolean = false
  /** Set while the stream's reader waits to be asked for more. */
  private demand: (() => void) | undefined = undefined
  private closing: Deferred.Deferred<void> | undefined = undefined

  /** Throws if `items` or `f` is of the wrong kind. */
  constructor(engine: Engine, items: unknown, f: MakeWork) {
    const { caller, options, wrapsTasks } = engine.settings
    Options.checkValue(caller, "items", items, itemsRule)
    Options.checkValue(caller, "the second argument", f, Options.func)
    this.engine = engine
    this.f = f
    this.plain = !wrapsTasks && options.task === undefined
    if (Array.isArray(items)) {
      this.offer(items)
      this.sealed = true
    } else if (Stream.isStream(items)) {
      this.stream = items as Stream.Stream<unknown, unknown>
    } else if (isAsyncIterable(items)) {
      this.stream = Stream.orDie(Stream.fromAsyncIterable(items, (error) => error))
      this.mayBeOpen = true
    } else {
      this.iterator = (items as Iterable<unknown>)[Symbol.iterator]()
    }
  }

  get waiting(): number {
    return this.end - this.offset
  }

  step(): boolean {
    if (this.offset < this.end) {
      if (!this.engine.mayStart()) return false
      this.start(this.chunk[this.offset++])
      return true
    }
    return !this.sealed && !this.busy && this.engine.mayStart() && this.pull()
  }

  settled(): void {}

  close(): void {
    if (this.closing !== undefined) Deferred.doneUnsafe(this.closing, Exit.void)
    if (this.stream !== undefined && this.mayBeOpen) {
      this.help(Effect.uninterruptible(Effect.scoped(Stream.toPull(this.stream))))
    }
    if (this.iterator === undefined || this.sealed) return
    this.busy = true
    try {
      this.iterator.return?.()
    } catch (defect) {
      this.engine.fault(Cause.die(defect))
    }
    this.busy = false
  }

  /** The items that a stop has left over count as skipped already. This gives up to `most` of them their outcomes. */
  skip(most: number): void {
    for (let left = Math.min(most, this.waiting); left > 0; left--) {
      const item = this.chunk[this.offset++]
      const task = this.admit()
      try {
        const name = this.engine.settings.options.task?.(item, task.index)?.name
        if (Options.text.accepts(name)) this.engine.names.claim(task, this.engine.path, name!)
      } catch {
        // The task never ran, so it has not failed: it only goes without a name.
      }
      this.engine.skip(task)
    }
  }

  private admit(): Task {
    const task = new Task(this.engine.context)
    task.index = this.engine.count++
    return task
  }

  private offer(chunk: ReadonlyArray<unknown>): void {
    this.chunk = chunk
    this.offset = 0
    this.end = chunk.length
  }

  private start(item: unknown): void {
    const { engine, f } = this
    const task = this.admit()
    engine.occupy(task)
    let work: Work
    try {
      work = this.plain ? f(item, task.index) : this.prepare(task, item)
    } catch (defect) {
      work = Effect.die(defect)
    }
    if (Exit.isExit(work) && work._tag === "Success") engine.finish(task, work)
    else engine.launch(task, work, task.context)
  }

  private prepare(task: Task, item: unknown): Work {
    const { engine, f } = this
    const { caller, options } = engine.settings
    const own: TaskOptions | undefined = options.task?.(item, task.index)
    try {
      if (own !== undefined) checkTask(caller, own, "task.")
    } catch (defect) {
      // A bad option is a mistake in the program, which no mode turns into data.
      engine.fault(Cause.die(defect))
      return Effect.interrupt
    }
    if (own?.name !== undefined) {
      engine.names.claim(task, engine.path, own.name)
      task.context = withPath(task.context, task.path!)
    }
    const work = Effect.suspend(() => {
      const made = f(item, task.index)
      // A fiber that is given something else ends without running its finalizers, the throttle's among them.
      Options.checkValue(caller, "the task", made, Options.effect)
      return made
    })
    return Attempt.wrap(task, work, options, own)
  }

  private pull(): boolean {
    const { demand, iterator, stream } = this
    if (iterator !== undefined) {
      this.next(iterator)
    } else if (stream !== undefined) {
      this.stream = undefined
      this.read(stream)
    } else {
      if (demand === undefined) return false
      this.demand = undefined
      demand()
    }
    return true
  }

  private next(iterator: Iterator<unknown>): void {
    if (this.engine.running.size >= multitude) this.engine.pacer.spend()
    this.busy = true
    try {
      const result = iterator.next()
      if (result.done) this.sealed = true
      else this.offer([result.value])
    } catch (defect) {
      this.sealed = true
      this.engine.fault(Cause.die(defect))
    }
    this.busy = false
  }

  /** The stream's Scope stays open until the last task has ended, because the items may depend on it. */
  private read(stream: Stream.Stream<unknown, unknown>): void {
    const { engine } = this
    const scope = Scope.makeUnsafe()
    const closing = (this.closing = Deferred.makeUnsafe<void>())
    const handOver = (chunk: ReadonlyArray<unknown>) =>
      Effect.callback<void>((resume) => {
        this.offer(chunk)
        this.demand = () => resume(Effect.void)
        engine.advance()
      })
    const pullAll = Effect.flatMap(
      Effect.suspend(() => Channel.toPullScoped(Stream.toChannel(stream), scope)),
      (pull) => Effect.forever(Effect.flatMap(pull, handOver), { disableYield: true })
    )
    const close = (cause: Cause.Cause<unknown>) => {
      const exit = Pull.doneExitFromCause(cause)
      this.sealed = true
      if (exit._tag === "Failure") engine.fault(exit.cause)
      engine.advance()
      return Effect.andThen(Deferred.await(closing), Scope.close(scope, exit))
    }
    this.help(Effect.uninterruptibleMask((restore) => Effect.catchCause(restore(pullAll), close)))
  }

  private help(work: Work): void {
    const { engine } = this
    engine.helpers.run(engine.context, work, (exit) => {
      if (exit._tag === "Failure") engine.fault(exit.cause)
    })
  }
}
