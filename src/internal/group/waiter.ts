/**
 * A fiber that waits: for room in the queue, for a task to end, or for its slot after that.
 */
import * as Effect from "effect/Effect"
import type { Chain } from "../shared/list.ts"
import type { Forked } from "./forked.ts"
import type { AnyFiber } from "./task.ts"

/** Is told of each fiber that begins (1) or ceases (-1) to wait. */
export type OnWait = (fiber: AnyFiber, change: 1 | -1) => void

type Resume = (effect: Effect.Effect<void>) => void

export class Waiter {
  previous: Waiter | undefined = undefined
  next: Waiter | undefined = undefined
  /** For a join the task that joins, if one does; for a fork the task to admit. */
  readonly task: Forked | undefined
  /** Unset while it does not wait. */
  private list: Chain<Waiter> | undefined = undefined
  private readonly fiber: AnyFiber
  private readonly resume: Resume
  private readonly onWait: OnWait | undefined

  constructor(fiber: AnyFiber, task: Forked | undefined, resume: Resume, onWait: OnWait | undefined) {
    this.fiber = fiber
    this.task = task
    this.resume = resume
    this.onWait = onWait
  }

  waitIn(list: Chain<Waiter>): void {
    if (this.list === undefined) this.onWait?.(this.fiber, 1)
    else this.list.remove(this)
    this.list = list
    list.push(this)
  }

  /** False if it had left already: an interruption can overtake the resumption. */
  leave(): boolean {
    if (this.list === undefined) return false
    this.list.remove(this)
    this.list = undefined
    this.onWait?.(this.fiber, -1)
    return true
  }

  wake(): void {
    this.leave()
    this.resume(Effect.void)
  }
}
