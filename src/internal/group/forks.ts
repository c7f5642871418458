/**
 * Feeds forked tasks to the engine: admits them as the queue has room, starts them and cancels them.
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { Chain } from "../shared/list.ts"
import * as Options from "../shared/options.ts"
import * as Attempt from "./attempt.ts"
import { Backlog } from "./backlog.ts"
import type { Engine, Feed } from "./engine.ts"
import { Forked, TaskHandle } from "./forked.ts"
import { Joins } from "./joins.ts"
import { pathOf, withPath } from "./names.ts"
import { checkTask, type TaskOptions } from "./options.ts"
import type { AnyFiber, Task, Work } from "./task.ts"
import { type OnWait, Waiter } from "./waiter.ts"

const CurrentTask = Context.Reference<Forked | undefined>("effect-ensemble/Group/Forked", {
  defaultValue: () => undefined
})

/** With this many tasks queued no slot will stand empty, so a fork that waits is woken once a turn, not once a task. */
const longQueue = 256

export class Forks implements Feed {
  sealed = false
  readonly busy = false
  readonly engine: Engine
  /** The path of a named handle, which the tasks that come from outside go under. */
  private readonly base: string | undefined
  private readonly isHandle: boolean
  private readonly onWait: OnWait | undefined
  private readonly joins: Joins
  private readonly queue = new Backlog()
  private readonly cancelling: Array<Task> = []
  /** A fork that waits goes from `blocked` to `admitted`. */
  private readonly blocked = new Chain<Waiter>()
  private readonly admitted = new Chain<Waiter>()
  private readonly unblockLater: () => void
  private unblocking = false

  /** Without `handle`, these are the forks of a `Group.run`. */
  constructor(engine: Engine, handle?: { readonly onWait: OnWait }) {
    this.engine = engine
    this.onWait = handle?.onWait
    this.joins = new Joins(engine)
    this.unblockLater = engine.pacer.batch(() => {
      this.unblocking = true
      engine.advance()
      this.unblocking = false
    })
    this.isHandle = handle !== undefined
    this.base = this.isHandle && engine.settings.options.name !== undefined ? engine.path : undefined
  }

  get waiting(): number {
    return this.queue.size
  }

  /** A handle refuses tasks once it is sealed or stopping. A nursery that is stopping takes them, to skip them. */
  get refuses(): boolean {
    const { drained, over, reason } = this.engine
    return this.isHandle ? this.sealed || reason !== undefined : over || (drained && reason === undefined)
  }

  /** The running task of this group that `fiber` works for. */
  ownerOf(fiber: AnyFiber): Forked | undefined {
    let task = fiber.getRef(CurrentTask)
    while (task !== undefined && task.forks !== this) task = task.outer
    return task?.ending === undefined ? task : undefined
  }

  /** Throws on a bad argument. */
  create(caller: string, fiber: AnyFiber, work: Work, options: TaskOptions | undefined): Forked {
    Options.checkValue(caller, "the task", work, Options.effect)
    if (options !== undefined) checkTask(caller, options)
    const foreign = this.base !== undefined && this.ownerOf(fiber) === undefined
    const task = new Forked(this, foreign ? withPath(fiber.context, this.base) : fiber.context, work, options)
    const forker = fiber.getRef(CurrentTask)
    task.outer = forker?.forks === this ? forker.outer : forker
    return task
  }

  /** A task's own forks always have room: it would otherwise hold its slot while it waits for one. */
  hasRoomFor(fiber: AnyFiber): boolean {
    return (this.blocked.size === 0 && this.hasRoom()) || this.ownerOf(fiber) !== undefined
  }

  /** Admits a task that there is room for. */
  accept(task: Forked): TaskHandle {
    this.admit(task)
    this.engine.advance()
    return new TaskHandle(task)
  }

  /** Waits for room, unless the group refuses the task before there is any. */
  fork<E>(fiber: AnyFiber, task: Forked, refuse: () => Effect.Effect<never, E>): Effect.Effect<TaskHandle, E> {
    if (this.refuses) return refuse()
    if (this.hasRoomFor(fiber)) return Effect.succeed(this.accept(task))
    const admission = Effect.callback<void>((resume) => {
      const waiter = new Waiter(fiber, task, resume, this.onWait)
      waiter.waitIn(this.blocked)
      this.engine.advance()
      return Effect.sync(() => waiter.leave())
    })
    return Effect.flatMap(admission, () => (task.index === -1 ? refuse() : Effect.succeed(new TaskHandle(task))))
  }

  awaitEnd(task: Forked): Effect.Effect<void> {
    return Effect.withFiber((fiber) =>
      Effect.callback((resume) => {
        if (task.ending !== undefined) return resume(Effect.void)
        const joiner = this.ownerOf(fiber)
        if (joiner !== undefined && task.line !== undefined) this.queue.promote(task, joiner)
        const giveUp = this.joins.begin(new Waiter(fiber, joiner, resume, this.onWait), task)
        this.engine.advance()
        return giveUp
      })
    )
  }

  cancel(task: Forked): Effect.Effect<void> {
    return Effect.withFiber((fiber) => {
      if (task.ending !== undefined) return Effect.void
      task.cancelled = true
      if (task.line === undefined) {
        this.cancelling.push(task)
      } else {
        this.queue.remove(task)
        this.engine.skip(task)
      }
      this.engine.advance()
      // A task cannot wait for its own end. It yields, so that the interruption can reach it.
      return this.ownerOf(fiber) === task ? Effect.yieldNow : this.awaitEnd(task)
    })
  }

  step(): boolean {
    const { admitted, cancelling, engine, queue } = this
    if (cancelling.length > 0) cancelling.pop()!.fiber?.interruptUnsafe(engine.id)
    else if (this.joins.step()) return true
    else if (queue.size > 0 && engine.mayStart()) this.start(queue.shift())
    else if (queue.size > 0 && engine.reason !== undefined) engine.skip(queue.shift())
    else if (admitted.first !== undefined) admitted.first.wake()
    else return this.unblock()
    return true
  }

  settled(settled: Task): void {
    const task = settled as Forked
    task.work = task.options = task.outer = undefined
    // A task's context leads to the task that forked it, so a chain of forks would keep all of its ancestors.
    task.context = task.ending === "Failed" ? Context.omit(CurrentTask)(task.context) : Context.empty()
    this.joins.settled(task)
  }

  close(): void {}

  /** The fork returns a step after this, so that its task has started by then if a slot is free. */
  private unblock(): boolean {
    const waiter = this.blocked.first
    if (waiter === undefined) return false
    if (!this.refuses) {
      if (!this.hasRoom()) return false
      if (this.queue.size >= longQueue && !this.unblocking) {
        this.unblockLater()
        return false
      }
      this.admit(waiter.task!)
    }
    waiter.waitIn(this.admitted)
    return true
  }

  private admit(task: Forked): void {
    const { engine } = this
    const name = task.options?.name
    task.index = engine.count++
    if (name !== undefined) {
      engine.names.claim(task, pathOf(task.context), name)
      task.context = withPath(task.context, task.path!)
    }
    this.queue.push(task)
  }

  private hasRoom(): boolean {
    const { active, limit, reason, settings, sink } = this.engine
    if (this.queue.size < settings.maxQueue || reason !== undefined) return true
    return !sink.full && this.queue.size - settings.maxQueue < limit - active - this.joins.owed
  }

  private start(task: Forked): void {
    const { engine } = this
    const { options, wrapsTasks } = engine.settings
    let work = task.work!
    task.work = undefined
    engine.occupy(task)
    if (wrapsTasks || task.options !== undefined) {
      const bare = work
      work = Effect.suspend(() => Attempt.wrap(task, bare, options, task.options))
    }
    engine.launch(task, work, Context.add(task.context, CurrentTask, task))
  }
}
