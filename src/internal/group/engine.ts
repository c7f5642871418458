/**
 * The engine under every form of Group: it gives out slots, runs tasks, decides when to stop and knows when it is over.
 *
 * Starting, resuming or interrupting a fiber runs foreign code at once, and that code may call back in. So methods here
 * only change state, and whoever calls one calls `advance` afterwards. `advance` does what the state asks for, one step
 * at a time, reads the state afresh after each, and may be entered again from within any.
 */
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Group from "../../Group.ts"
import { Chain } from "../shared/list.ts"
import { isInterruption, withoutInterrupts } from "./causes.ts"
import { Helpers } from "./helpers.ts"
import { Names, pathOf } from "./names.ts"
import type { Settings } from "./options.ts"
import { Pacer } from "./pacer.ts"
import { Reporter } from "./progress.ts"
import type { AnyFiber, Ending, Task, Work } from "./task.ts"

/** Where tasks come from: a collection's items, or forks. */
export interface Feed {
  /** The tasks that it holds and that have not started. */
  readonly waiting: number
  /** No task will come beyond those. */
  readonly sealed: boolean
  /** It is in the middle of a step, so the group may not end. */
  readonly busy: boolean
  /** Does one thing, such as starting a task. False if there is nothing to do. */
  step(): boolean
  /** A task has its outcome. Changes state only. */
  settled(task: Task): void
  /** No task runs, and none will. */
  close(): void
}

/** Where outcomes go. */
export interface Sink {
  /** No task may start until some outcomes have been taken. */
  readonly full: boolean
  /** Changes state only. */
  record(task: Task): void
  /** Wakes whoever waits for what has been recorded. */
  flush(): void
}

export class Engine {
  readonly settings: Settings
  readonly context: Context.Context<never>
  readonly path: string
  /** The fiber in whose name it interrupts. */
  readonly id: number
  readonly names: Names
  readonly helpers: Helpers
  readonly pacer: Pacer
  readonly running: Chain<Task> = new Chain()
  /** What went wrong outside of any task: in the body, the source or `onProgress`. */
  readonly faults: Array<Cause.Cause<unknown>> = []
  readonly ended: Deferred.Deferred<void> = Deferred.makeUnsafe()
  feed!: Feed
  sink!: Sink
  limit: number
  /** The slots that are held. Above `limit` after a resize, or after a join was interrupted. */
  active = 0
  /** The index of the next task. */
  count = 0
  succeeded = 0
  failed = 0
  interrupted = 0
  skipped = 0
  /** Set once the group is stopping. */
  reason: Exclude<Group.Reason, "completed"> | undefined = undefined
  /** The first of `faults` is what stopped the group. */
  faulted = false
  /** No task runs, and none will. */
  drained = false
  over = false

  private readonly reporter: Reporter | undefined
  private isOverdue: (() => boolean) | undefined = undefined
  private begin: (() => void) | undefined = undefined
  private expired = false
  private mustInterrupt = false
  /** Nobody is woken before all have been interrupted, or a joiner would work on in a group that is stopping. */
  private interrupting = false

  constructor(owner: AnyFiber, context: Context.Context<never>, settings: Settings, keepNames: boolean) {
    this.settings = settings
    this.context = context
    this.path = pathOf(context)
    this.id = owner.id
    this.limit = settings.concurrency
    this.names = new Names(keepNames)
    this.helpers = new Helpers(owner.id, () => this.advance())
    this.pacer = new Pacer(owner, () => this.advance())
    const { onProgress } = settings.options
    this.reporter = onProgress && new Reporter(onProgress, context, this.helpers, (cause) => this.fault(cause))
  }

  /** `begin` is the first step, for a form that has a body to start. */
  open(feed: Feed, sink: Sink, begin?: () => void): void {
    this.begin = begin
    this.feed = feed
    this.sink = sink
    const { deadline } = this.settings
    if (deadline === Infinity) return
    const clock = Context.get(this.context, Clock.Clock)
    const opened = clock.monotonicTimeNanosUnsafe()
    this.isOverdue = () => Number(clock.monotonicTimeNanosUnsafe() - opened) / 1e6 >= deadline
    this.helpers.setTimer(this.context, deadline, () => (this.expired = true))
  }

  get idle(): boolean {
    return this.running.size === 0 && !this.feed.busy && (this.reason !== undefined || this.feed.waiting === 0)
  }

  get progress(): Group.Progress {
    const { failed, interrupted, succeeded } = this
    const running = this.running.size
    const queued = this.reason === undefined ? this.feed.waiting : 0
    const skipped = this.skipped + this.feed.waiting - queued
    const total = queued + running + succeeded + failed + interrupted + skipped
    return { total, queued, running, succeeded, failed, interrupted, skipped }
  }

  /** Ask only with a task at hand. Tasks that never yield keep the deadline's timer from firing, so this looks too. */
  mayStart(): boolean {
    if (this.active >= this.limit || this.reason !== undefined || this.pacer.paused || this.sink.full) return false
    if (this.isOverdue === undefined || !(this.expired ||= this.isOverdue())) return true
    this.enforceDeadline()
    return this.reason === undefined
  }

  occupy(task: Task): void {
    task.attempts = 1
    task.holdsSlot = true
    this.active++
    this.running.push(task)
  }

  /** Runs an occupied task. Only a step of the feed may call it. */
  launch(task: Task, work: Work, context: Context.Context<never>): void {
    const fiber = Effect.runForkWith(context)(work)
    const exit = fiber.pollUnsafe()
    if (exit !== undefined) return this.finish(task, exit)
    task.fiber = fiber
    fiber.addObserver((exit) => {
      this.finish(task, exit)
      this.advance()
    })
    if (task.cancelled) fiber.interruptUnsafe(this.id)
  }

  finish(task: Task, exit: Exit.Exit<unknown, unknown>): void {
    this.running.remove(task)
    task.fiber = undefined
    if (task.holdsSlot) this.active--
    task.holdsSlot = false
    this.pacer.spend()
    if (exit._tag === "Success") {
      task.result = exit.value
      if (++this.succeeded >= this.settings.maxSuccesses) this.stop("satisfied")
      return this.settle(task, "Succeeded")
    }
    if (isInterruption(exit.cause)) {
      if (task.throttled && task.cancelled && task.attempts === 1) return this.skip(task)
      this.interrupted++
      return this.settle(task, "Interrupted")
    }
    task.result = withoutInterrupts(exit.cause)
    const fatal = this.settings.options.stopOnDefect === true && Cause.hasDies(exit.cause)
    if (++this.failed >= this.settings.maxErrors || fatal) this.stop("failed")
    this.settle(task, "Failed")
  }

  skip(task: Task): void {
    task.attempts = 0
    this.skipped++
    this.settle(task, "Skipped")
  }

  /** The first reason stands. */
  stop(reason: Exclude<Group.Reason, "completed">): void {
    if (this.reason !== undefined || this.over) return
    this.reason = reason
    this.mustInterrupt = true
    for (let task = this.running.first; task !== undefined; task = task.next) task.cancelled = true
  }

  /** Stops the group for a cause that is no task's. Once it is stopping, an interruption is the group's own. */
  fault(cause: Cause.Cause<unknown>): void {
    const interrupted = isInterruption(cause)
    if (this.reason === undefined) {
      this.faulted = true
      this.faults.push(interrupted ? Cause.interrupt(this.id) : cause)
      this.stop(interrupted ? "cancelled" : "failed")
    } else if (!interrupted) {
      this.faults.push(withoutInterrupts(cause))
    }
  }

  /** Stops the group, and waits until all is over. */
  get cancel(): Effect.Effect<void> {
    return Effect.suspend(() => {
      this.stop("cancelled")
      this.advance()
      return Deferred.await(this.ended)
    })
  }

  advance(): void {
    if (this.interrupting || !this.pacer.enter()) return
    try {
      const { begin } = this
      this.begin = undefined
      begin?.()
      do {
        if (this.expired) this.enforceDeadline()
        if (this.mustInterrupt) this.interruptAll()
      } while (this.reporter?.report(this.progress) || this.feed.step() || this.mustInterrupt)
      this.sink.flush()
      if (this.idle && (this.reason !== undefined || this.feed.sealed)) this.windUp()
    } finally {
      this.pacer.leave()
    }
  }

  private settle(task: Task, ending: Ending): void {
    task.ending = ending
    if (task.path !== undefined) this.names.release(task.path)
    this.sink.record(task)
    this.feed.settled(task)
  }

  private enforceDeadline(): void {
    const { minSuccesses } = this.settings
    const attainable = this.feed.sealed ? this.succeeded + this.running.size + this.feed.waiting : Infinity
    if (this.succeeded >= minSuccesses || attainable < minSuccesses) this.stop("deadline")
  }

  private interruptAll(): void {
    this.mustInterrupt = false
    this.interrupting = true
    for (const task of this.running.items()) task.fiber?.interruptUnsafe(this.id)
    this.helpers.interrupt()
    this.interrupting = false
  }

  private windUp(): void {
    if (!this.drained) {
      this.drained = true
      this.feed.close()
      // Closing may have been a fault, which is to be acted on first.
      return this.advance()
    }
    if (this.reporter?.calling || !this.helpers.dismiss() || this.over) return
    this.over = true
    this.sink.flush()
    Deferred.doneUnsafe(this.ended, Exit.void)
  }
}
