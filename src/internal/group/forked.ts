/**
 * A task that came from a fork: its record, and the `Task` that its forker is given.
 */
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Group from "../../Group.ts"
import type { Chain } from "../shared/list.ts"
import type { Forks } from "./forks.ts"
import type { TaskOptions } from "./options.ts"
import { Task, type Work } from "./task.ts"
import type { Waiter } from "./waiter.ts"

export class Forked extends Task {
  readonly forks: Forks
  /** Set until it starts. */
  work: Work | undefined
  options: TaskOptions | undefined
  /** Where it is queued, while it is. */
  line: Chain<Task> | undefined = undefined
  /** The nearest task of another group that it was forked under. */
  outer: Forked | undefined = undefined
  waiters: Chain<Waiter> | undefined = undefined
  /** How many of its fibers wait for another task of its group. It holds a slot only while none does. */
  joins = 0

  constructor(forks: Forks, context: Context.Context<never>, work: Work, options: TaskOptions | undefined) {
    super(context)
    this.forks = forks
    this.work = work
    this.options = options
  }
}

/** What `fork` hands out. It builds its Effects on demand, as most tasks are never joined. */
export class TaskHandle implements Group.Task<unknown, unknown> {
  readonly #task: Forked

  constructor(task: Forked) {
    this.#task = task
  }

  get join(): Work {
    const task = this.#task
    return Effect.flatMap(task.forks.awaitEnd(task), () => {
      if (task.ending === "Succeeded") return Effect.succeed(task.result)
      if (task.ending !== "Failed") return Effect.interrupt
      return Effect.uninterruptibleMask(() => {
        task.joined = true
        return Effect.failCause(task.cause)
      })
    })
  }

  get await(): Effect.Effect<Group.Outcome<unknown, unknown>> {
    const task = this.#task
    return Effect.map(task.forks.awaitEnd(task), () => task.outcome)
  }

  get cancel(): Effect.Effect<void> {
    return this.#task.forks.cancel(this.#task)
  }
}
