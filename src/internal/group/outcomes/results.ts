/**
 * The sink of the forms that give one result at their end.
 */
import type { Engine, Sink } from "../engine/engine.ts"
import type { Task } from "../engine/task.ts"
import { logTask } from "./log.ts"
import { ResultStore } from "./resultStore.ts"

export class Results implements Sink {
  readonly full = false
  readonly store: ResultStore = new ResultStore()
  private readonly engine: Engine
  private readonly keepsOutcomes: boolean
  private readonly onRecord: ((task: Task) => void) | undefined
  private unlogged: Array<Task> | undefined = undefined

  constructor(engine: Engine, keepsOutcomes: boolean, onRecord?: (task: Task) => void) {
    this.engine = engine
    this.keepsOutcomes = keepsOutcomes && !engine.settings.discard
    this.onRecord = onRecord
  }

  record(task: Task): void {
    this.onRecord?.(task)
    if (this.keepsOutcomes) this.store.keep(task, task.index)
    if (task.state !== "Failed") return
    const { collect, discard } = this.engine.settings
    if (!this.store.fail(task, collect && discard)) (this.unlogged ??= []).push(task)
  }

  flush(): void {
    const tasks = this.unlogged
    if (tasks === undefined) return
    this.unlogged = undefined
    for (const task of tasks) logTask(this.engine, task)
  }
}
