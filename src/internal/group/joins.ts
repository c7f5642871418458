/**
 * The waits for a task's end, and the slot that a task gives up while it waits for another of its group.
 */
import * as Effect from "effect/Effect"
import { Chain } from "../shared/list.ts"
import type { Engine } from "./engine.ts"
import type { Forked } from "./forked.ts"
import type { Waiter } from "./waiter.ts"

export class Joins {
  private readonly engine: Engine
  /** A join goes from its task's `waiters` to `woken`, and on to `regaining` if it needs a slot. */
  private readonly woken = new Chain<Waiter>()
  private readonly regaining = new Chain<Waiter>()

  constructor(engine: Engine) {
    this.engine = engine
  }

  /** The slots that are owed to joiners, ahead of any queued task. */
  get owed(): number {
    return this.regaining.size
  }

  /** Gives the Effect to run if the wait is interrupted. */
  begin(waiter: Waiter, awaited: Forked): Effect.Effect<void> {
    const joiner = waiter.task
    waiter.waitIn((awaited.waiters ??= new Chain()))
    if (joiner !== undefined && joiner.joins++ === 0) {
      joiner.holdsSlot = false
      this.engine.active--
    }
    // It takes its slot back even if none is free. The task that has the slot may end only if the joiner cancels it.
    return Effect.sync(() => this.end(waiter))
  }

  settled({ waiters }: Forked): void {
    while (waiters?.first !== undefined) waiters.first.waitIn(this.woken)
  }

  /** Moves one waiter on. False if none can move. */
  step(): boolean {
    const { engine, regaining, woken } = this
    const waiter = woken.first ?? (engine.active < engine.limit ? regaining.first : undefined)
    if (waiter === undefined) return false
    if (waiter === woken.first && waiter.task?.joins === 1 && waiter.task.ending === undefined) {
      waiter.waitIn(regaining)
    } else {
      this.end(waiter)
      waiter.wake()
    }
    return true
  }

  private end(waiter: Waiter): void {
    const { task } = waiter
    if (!waiter.leave() || task === undefined || --task.joins > 0 || task.ending !== undefined) return
    task.holdsSlot = true
    this.engine.active++
  }
}
