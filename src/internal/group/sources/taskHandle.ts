/**
 * A fork, and the `Task` that it gives.
 */
import * as Effect from "effect/Effect"
import type { AnyFiber } from "../../shared/fiber.ts"
import type { Work } from "../engine/task.ts"
import type { Outcome, Task } from "../types.ts"
import type { Forked } from "./forked.ts"
import type { Forks } from "./forks.ts"

/** It builds its Effects on demand, as most tasks are never joined. */
export class TaskHandle implements Task<unknown, unknown> {
  readonly #forks: Forks
  readonly #task: Forked

  constructor(forks: Forks, task: Forked) {
    this.#forks = forks
    this.#task = task
  }

  get join(): Work {
    const task = this.#task
    return Effect.flatMap(this.#forks.awaitEnd(task), () => {
      if (task.state === "Succeeded") return Effect.succeed(task.result)
      if (task.state !== "Failed") return Effect.interrupt
      return Effect.uninterruptibleMask(() => {
        task.tell("joiner")
        return Effect.failCause(task.cause)
      })
    })
  }

  get await(): Effect.Effect<Outcome<unknown, unknown>> {
    const task = this.#task
    return Effect.map(this.#forks.awaitEnd(task), () => task.outcome)
  }

  get cancel(): Effect.Effect<void> {
    return this.#forks.cancel(this.#task)
  }
}

/** Waits for room, unless the group refuses the task before there is any. */
export const fork = <E>(
  forks: Forks,
  fiber: AnyFiber,
  task: Forked,
  refuse: (forks: Forks) => Effect.Effect<never, E>
): Effect.Effect<TaskHandle, E> => {
  if (forks.refuses) return refuse(forks)
  const handle = new TaskHandle(forks, task)
  if (!forks.hasRoomFor(task)) {
    return Effect.flatMap(forks.awaitRoom(fiber, task), () =>
      task.index === -1 ? refuse(forks) : Effect.succeed(handle)
    )
  }
  forks.accept(task)
  return Effect.succeed(handle)
}
