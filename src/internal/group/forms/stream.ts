/**
 * `Group.stream`.
 */
import type * as Arr from "effect/Array"
import * as Cause from "effect/Cause"
import * as Channel from "effect/Channel"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import * as Tracer from "effect/Tracer"
import { Engine, type Sink } from "../engine/engine.ts"
import type { Task } from "../engine/task.ts"
import * as Names from "../names.ts"
import { resolve } from "../options.ts"
import { CauseBuilder } from "../outcomes/causeBuilder.ts"
import { Outbox } from "../outcomes/outbox.ts"
import { Items, type MakeWork } from "../sources/items.ts"
import type * as Group from "../types.ts"

type Outcome = Group.Outcome<unknown, unknown>

/** How many of the items that a stop has left over are turned into outcomes at a time. */
const skipBatch = 1024

/** With this many tasks running, several may end in one turn, so the reader is woken once for them all. */
const manyTasks = 16

class Outcomes implements Sink {
  private readonly engine: Engine<Items>
  private readonly outbox: Outbox
  private readonly flushLater: () => void
  private finished = false

  constructor(engine: Engine<Items>) {
    this.engine = engine
    this.outbox = new Outbox(engine)
    this.flushLater = engine.budget.batch(() => this.outbox.flush())
  }

  get full(): boolean {
    return this.outbox.full
  }

  record(task: Task): void {
    this.outbox.put(task)
  }

  flush(): void {
    if (this.engine.running.size >= manyTasks && !this.outbox.full) this.flushLater()
    else this.outbox.flush()
  }

  readonly pull: Effect.Effect<Arr.NonEmptyArray<Outcome>, unknown> = Effect.suspend(() => {
    const { engine, outbox } = this
    outbox.acknowledge()
    if (outbox.ready.size === 0) engine.advance()
    return outbox.ready.size > 0 || engine.phase === "over"
      ? this.take()
      : Effect.flatMap(outbox.await, () => this.take())
  })

  /** The reader has left. No handler of its can be counted on, so all that it has not seen is logged. */
  close(exit: Exit.Exit<unknown, unknown>): Effect.Effect<void> {
    const { engine, outbox } = this
    return Effect.flatMap(engine.cancel, () => {
      const failures = outbox.takeAll().filter((task) => task.state === "Failed")
      const last = outbox.acknowledge()
      if (last !== undefined && Exit.hasInterrupts(exit)) failures.unshift(last)
      const { cause } = new CauseBuilder(engine, "all").addUndelivered(failures, this.finished ? [] : engine.faults)
      const defects = cause?.reasons.filter(Cause.isDieReason) ?? []
      return defects.length === 0 ? Effect.void : Effect.failCause(Cause.fromReasons<never>(defects))
    })
  }

  private take(): Effect.Effect<Arr.NonEmptyArray<Outcome>, unknown> {
    const { engine } = this
    const { ready } = this.outbox
    if (ready.size === 0) engine.source.skip(skipBatch)
    if (ready.size === 0) {
      const { cause } = new CauseBuilder(engine, this.finished ? "none" : "later").addUndelivered([], engine.faults)
      this.finished = true
      return cause === undefined ? Cause.done() : Effect.failCause(cause)
    }
    // A reader may drop the tail of a chunk, as `Stream.take` does, so a failure is always at the head of one.
    const chunk: Arr.NonEmptyArray<Outcome> = [this.outbox.take().outcome]
    while (ready.size > 0 && ready.first!.state !== "Failed") chunk.push(ready.shift()!.outcome)
    // Room has been made, which matters only if a slot stands empty for want of it.
    if (engine.slots.spare > 0) engine.advance()
    return Effect.succeed(chunk)
  }
}

/** `Stream.unwrap` would put the stream's own Scope in the tasks' context, in place of the caller's. */
export const stream = (items: unknown, f: MakeWork, options: unknown): Stream.Stream<Outcome, unknown> => {
  const open = Effect.fnUntraced(function* (scope: Scope.Scope) {
    const settings = resolve("stream", options)
    const { name } = settings.options
    const fiber = yield* Effect.fiber
    let context = Names.nest(fiber.context, name)
    if (name !== undefined) {
      const span = yield* Scope.provide(Effect.makeSpanScoped(Names.pathOf(context)), scope)
      context = Context.add(context, Tracer.ParentSpan, span)
    }
    const { sink: outcomes } = new Engine(
      { owner: fiber, context, settings },
      (engine) => new Items(engine, items, f),
      (engine) => new Outcomes(engine)
    )
    yield* Scope.addFinalizerExit(scope, (exit) => outcomes.close(exit))
    return outcomes.pull
  }, Effect.uninterruptible)
  return Stream.fromChannel(Channel.fromTransform((_, scope) => open(scope)))
}
