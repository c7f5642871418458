/**
 * Keeps what a group's result is made from: its failures, and its outcomes where those are wanted.
 */
import type { Task } from "../engine/task.ts"
import type * as Group from "../types.ts"

/** How many failures a group with `discard` keeps. */
const maxKept = 1000

const byIndex = (a: Task, b: Task): number => a.index - b.index

export class ResultStore {
  /** In the order in which they failed. */
  readonly failures: Array<Task> = []
  /** The failures beyond `maxKept`, which were logged instead. */
  dropped = 0
  /** The first defect among those. */
  droppedDefect: Task | undefined = undefined
  private readonly outcomes: Array<Group.Outcome<unknown, unknown>> = []

  /** `position` is its place in the report. */
  keep(task: Task, position: number): void {
    this.outcomes[position] = task.outcome
  }

  /** False if there is no room for it, and the caller must log it. */
  fail(task: Task, bounded: boolean): boolean {
    if (!bounded || this.failures.length < maxKept) return this.failures.push(task) > 0
    this.dropped++
    if (task.died) this.droppedDefect ??= task
    return false
  }

  /** Gives the failures, and keeps none of them. */
  takeFailures(): Array<Task> {
    return this.failures.splice(0)
  }

  /** For the failures that stopped a handle, which every `join` gets in full. */
  forgetDropped(): void {
    this.dropped = 0
  }

  get failuresInOrder(): Array<Task> {
    return this.failures.toSorted(byIndex)
  }

  report(reason: Group.Reason | undefined): Group.Report<unknown, unknown> {
    const successes: Array<unknown> = []
    for (const outcome of this.outcomes) if (outcome._tag === "Succeeded") successes.push(outcome.value)
    return {
      outcomes: this.outcomes,
      successes,
      failures: this.failuresInOrder.map(({ cause, index, named }) => ({ index, name: named?.name, cause })),
      reason: reason ?? "completed"
    }
  }
}
