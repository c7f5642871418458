/**
 * The forked tasks that wait for a slot, and which of them is next.
 *
 * They start in order, except that one which a task has joined goes first. The joiner may hold something, such as a
 * throttle's slot, that the others need: if one of those took the slot that it gave up, neither could go on.
 */
import { Chain } from "../shared/list.ts"
import type { Forked } from "./forked.ts"
import type { Task } from "./task.ts"

interface Joined {
  readonly by: Forked
  readonly tasks: Chain<Task>
}

export class Backlog {
  size = 0
  private readonly plain = new Chain<Task>()
  /** The latest joiner is on top, so that work which is furthest down a tree of joins goes first. */
  private readonly joined: Array<Joined> = []

  push(task: Forked, line: Chain<Task> = this.plain): void {
    task.line = line
    line.push(task)
    this.size++
  }

  remove(task: Forked): void {
    const { joined } = this
    task.line!.remove(task)
    task.line = undefined
    this.size--
    while (joined.at(-1)?.tasks.size === 0) joined.pop()
  }

  promote(task: Forked, by: Forked): void {
    this.remove(task)
    if (this.joined.at(-1)?.by !== by) this.joined.push({ by, tasks: new Chain() })
    this.push(task, this.joined.at(-1)!.tasks)
  }

  shift(): Forked {
    const task = (this.joined.at(-1)?.tasks ?? this.plain).first as Forked
    this.remove(task)
    return task
  }
}
