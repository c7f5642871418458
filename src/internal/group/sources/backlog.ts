/**
 * The forked tasks that wait for a slot, and which of them is next.
 *
 * They start in order, except that one which a task has joined goes first. The joiner may hold something, such as a
 * throttle's slot, that the others need: if one of those took the slot that it gave up, neither could go on.
 */
import { Chain } from "../../shared/list.ts"
import type { Task } from "../engine/task.ts"
import type { Forked } from "./forked.ts"

interface Joined {
  readonly by: unknown
  readonly tasks: Chain<Task>
}

export class Backlog {
  size = 0
  /** Those that anybody waits for, be it a task or not. */
  readonly awaited: Set<Forked> = new Set()
  private readonly plain = new Chain<Task>()
  /** Those that have waited for a key, and so are older than the plain ones. */
  private readonly delayed = new Chain<Task>()
  /** The latest joiner is on top, so that work which is furthest down a tree of joins goes first. */
  private readonly joined: Array<Joined> = []

  get first(): Forked | undefined {
    const line = this.joined.length > 0 ? this.joined[this.joined.length - 1].tasks : this.delayed
    return (line.first ?? this.plain.first) as Forked | undefined
  }

  get firstAwaited(): Forked | undefined {
    return this.awaited.size === 0 ? undefined : this.awaited.values().next().value
  }

  push(task: Forked, isDelayed: boolean): void {
    task.queueIn(isDelayed ? this.delayed : this.plain)
    this.size++
  }

  remove(task: Forked): void {
    task.queueIn(undefined)
    this.size--
    if (this.awaited.size > 0) this.awaited.delete(task)
    this.dropEmpty()
  }

  /** For a queued task that somebody waits for. If that is a task, `by` says which. */
  promote(task: Forked, by: unknown): void {
    const { joined } = this
    this.awaited.add(task)
    if (by === undefined) return
    task.queueIn(undefined)
    this.dropEmpty()
    if (joined.at(-1)?.by !== by) joined.push({ by, tasks: new Chain() })
    task.queueIn(joined[joined.length - 1].tasks)
  }

  private dropEmpty(): void {
    const { joined } = this
    while (joined.length > 0 && joined[joined.length - 1].tasks.size === 0) joined.pop()
  }
}
