/**
 * The fibers of a group that are not tasks: its body, the reader of its source, `onProgress`, `until` and the deadline's
 * timer.
 */
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type { AnyFiber } from "../../shared/fiber.ts"
import type { Work } from "./task.ts"

/**
 * When a fiber is interrupted: `"work"` as the group stops; a `"watcher"` then too, or when nothing else is left; and a
 * `"source"` only after the last task, since an interrupted Stream may close what the tasks still use.
 */
type Role = "work" | "watcher" | "source"

interface SideFiber {
  readonly role: Role
  fiber: AnyFiber | undefined
}

export class SideFibers {
  private readonly all = new Set<SideFiber>()
  private readonly id: number
  private readonly changed: () => void
  private readonly interrupted = { work: false, watcher: false, source: false }

  /** `changed` is called after a fiber has ended. */
  constructor(id: number, changed: () => void) {
    this.id = id
    this.changed = changed
  }

  /** After `interrupt`, a new fiber runs only until it first waits. `changed` is not called if it never waits. */
  run(
    role: Role,
    context: Context.Context<never>,
    work: Work,
    onExit: (exit: Exit.Exit<unknown, unknown>) => void
  ): void {
    const side: SideFiber = { role, fiber: undefined }
    this.all.add(side)
    const fiber = Effect.runForkWith(context)(
      Effect.withFiber((self) => {
        side.fiber = self
        return work
      })
    )
    let waited = false
    side.fiber = fiber
    fiber.addObserver((exit) => {
      this.all.delete(side)
      onExit(exit)
      if (waited) this.changed()
    })
    waited = true
    if (this.interrupted[role]) fiber.interruptUnsafe(this.id)
  }

  interrupt(role: Role): void {
    if (this.interrupted[role]) return
    this.interrupted[role] = true
    if (this.all.size === 0) return
    for (const side of Array.from(this.all)) if (side.role === role) side.fiber?.interruptUnsafe(this.id)
  }

  /** Interrupts the watchers if they are all that is left. True if no fiber is. */
  endLoneWatchers(): boolean {
    if (this.all.size > 0 && Array.from(this.all).every(({ role }) => role === "watcher")) this.interrupt("watcher")
    return this.all.size === 0
  }
}
