/**
 * Tells whether the reader of a handle's `outcomes` is waiting for the handle, on any of its fibers. To hold tasks back
 * for it would then be a deadlock.
 */
import * as Context from "effect/Context"
import type { AnyFiber } from "../../shared/fiber.ts"

/** The readers that a fiber works for. The fibers that it starts inherit them. */
const Readers = Context.Reference<ReadonlyArray<OutcomeReader>>("effect-ensemble/Group/Readers", {
  defaultValue: () => []
})

export class OutcomeReader {
  private waits = 0
  private state: "reading" | "left" = "reading"

  get hasLeft(): boolean {
    return this.state === "left"
  }

  get isWaiting(): boolean {
    return this.waits > 0
  }

  /** For the fiber that opens the stream, and for each that pulls from it. */
  adopt(fiber: AnyFiber): void {
    const readers = fiber.getRef(Readers)
    if (readers.includes(this)) return
    fiber.setContext(Context.add(fiber.context, Readers, [...readers.filter((reader) => !reader.hasLeft), this]))
  }

  /** If `fiber` is one of its own, it gives the function to call when the wait is over. */
  beginWait(fiber: AnyFiber): (() => void) | undefined {
    if (!fiber.getRef(Readers).includes(this)) return undefined
    this.waits++
    return () => {
      this.waits--
    }
  }

  leave(): void {
    this.state = "left"
  }
}
