/**
 * Turns what went wrong in a group into one Cause, and logs all that a handler of that Cause would not see.
 */
import * as Cause from "effect/Cause"
import { type AnyCause, defectsOf, payloadOf } from "../../shared/causes.ts"
import type { Engine } from "../engine/engine.ts"
import type { Task } from "../engine/task.ts"
import { describeGroup, groupError, timeoutError } from "../errors.ts"
import { logFault, logTask } from "./log.ts"
import type { ResultStore } from "./resultStore.ts"

export class CauseBuilder {
  private readonly engine: Engine
  private readonly reasons: Array<Cause.Reason<unknown>> = []
  /** A task that joins a failed one fails with the same error, which is one error and not two. */
  private readonly seen = new Set<unknown>()
  private readonly logs: "later" | "all" | "none"

  /** An interrupted caller runs no handler, so for it `logs` is `"all"`. */
  constructor(engine: Engine, logs: "later" | "all" | "none") {
    this.engine = engine
    this.logs = logs
  }

  get cause(): AnyCause | undefined {
    return this.reasons.length === 0 ? undefined : Cause.fromReasons(this.reasons)
  }

  add(cause: AnyCause, task?: Task): void {
    const unseen: Array<Cause.Reason<unknown>> = []
    for (const reason of cause.reasons) {
      if (this.seen.has(payloadOf(reason))) continue
      this.seen.add(payloadOf(reason))
      if (this.hidesNext && reason._tag !== "Interrupt") unseen.push(reason)
      this.reasons.push(reason)
    }
    if (unseen.length === 0) return
    if (task === undefined) logFault(this.engine, Cause.fromReasons(unseen))
    else logTask(this.engine, task, Cause.fromReasons(unseen))
  }

  /** For the forms whose result stands for all tasks: what stopped the group, then the failures by `mode`. */
  addAll(store: ResultStore): this {
    const { faulted, faults, path, reason, settings } = this.engine
    if (faulted) this.add(faults[0])
    if (reason === "deadline") this.add(Cause.fail(timeoutError(describeGroup(path), settings.deadline)))
    if (settings.collect) this.addCollected(store)
    else for (const task of store.failures) this.add(task.cause, task)
    for (const fault of faults) this.add(fault)
    return this
  }

  /**
   * For the forms whose failures are data, when that data will not arrive. Those failures have no place in the type,
   * so they are logged. Of their defects, the ones that the stop itself brought about are kept.
   */
  addUndelivered(failures: ReadonlyArray<Task>, faults: ReadonlyArray<AnyCause>): this {
    for (const fault of faults) this.add(fault)
    for (const task of failures) {
      logTask(this.engine, task)
      if (task.cancelled) this.reasons.push(...defectsOf(task.cause).reasons)
    }
    return this
  }

  /** No handler would see a reason that is added now. */
  private get hidesNext(): boolean {
    return this.logs === "all" || (this.logs === "later" && this.reasons.length > 0)
  }

  private addCollected(store: ResultStore): void {
    const { dropped, droppedDefect, failures } = store
    const { path, reason } = this.engine
    if (dropped > 0 || failures.some((task) => !task.died || Cause.hasFails(task.cause))) {
      const inOrder = store.failuresInOrder
      // The error's message has only the first few.
      if (this.hidesNext) for (const task of inOrder) logTask(this.engine, task)
      const error = groupError(path, inOrder, failures.length + dropped, store.report(reason))
      this.reasons.push(Cause.makeFailReason(error))
    }
    for (const task of failures) if (task.died) this.add(defectsOf(task.cause), task)
    if (droppedDefect !== undefined) this.reasons.push(...defectsOf(droppedDefect.cause).reasons)
  }
}
