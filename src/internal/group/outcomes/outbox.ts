/**
 * Holds ended tasks until a reader takes them, and says when they are so many that no task should start.
 */
import * as Effect from "effect/Effect"
import { Chain } from "../../shared/list.ts"
import type { Engine } from "../engine/engine.ts"
import type { Task } from "../engine/task.ts"
import { waitingFor } from "../places.ts"

export class Outbox {
  /** Those that can be taken now. */
  readonly ready: Chain<Task> = new Chain()
  private readonly engine: Engine
  /** With `ordered`, those that ended before an earlier one. */
  private readonly early: Map<number, Task> | undefined
  /** The failure that was taken last, until the reader asks for more. An interrupted reader may not have seen it. */
  private inFlight: Task | undefined = undefined
  private nextIndex = 0
  private wake: ((effect: Effect.Effect<void>) => void) | undefined = undefined

  constructor(engine: Engine) {
    this.engine = engine
    this.early = engine.settings.options.ordered === true ? new Map() : undefined
  }

  /** If nothing can be taken and nothing works, the task at the head needs a queued one to start. */
  get full(): boolean {
    const { slots, source } = this.engine
    const { held, limit } = slots
    const size = this.ready.size + (this.early?.size ?? 0)
    return (
      size >= (limit === Infinity ? 1024 : Math.max(16, limit)) && (this.ready.size > 0 || held + source.overtaken > 0)
    )
  }

  put(task: Task): void {
    const { early } = this
    if (early === undefined) return this.ready.push(task)
    if (task.index !== this.nextIndex) return void early.set(task.index, task)
    for (let next: Task | undefined = task; next !== undefined; next = early.get(++this.nextIndex)) {
      early.delete(next.index)
      this.ready.push(next)
    }
  }

  take(): Task {
    const task = this.ready.shift()!
    if (task.state === "Failed") this.inFlight = task
    return task
  }

  /** The reader asks for more, or has left. It gives the failure that it was handed last. */
  acknowledge(): Task | undefined {
    const { inFlight } = this
    this.inFlight = undefined
    return inFlight
  }

  takeAll(): Array<Task> {
    const tasks: Array<Task> = []
    while (this.ready.size > 0) tasks.push(this.ready.shift()!)
    return tasks
  }

  /** Waits until something can be taken or the group is over. It takes nothing, so an interruption loses nothing. */
  get await(): Effect.Effect<void> {
    return Effect.callback((resume) => this.wakeBy(resume), waitingFor("an outcome of", this.engine.path))
  }

  wakeBy(resume: (effect: Effect.Effect<void>) => void): void {
    this.wake = resume
    this.flush()
  }

  flush(): void {
    const { wake } = this
    if (wake === undefined || (this.ready.size === 0 && this.engine.phase !== "over")) return
    this.wake = undefined
    wake(Effect.void)
  }
}
