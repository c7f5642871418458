/**
 * What can be seen of a worker from outside, while it runs.
 */
import type * as Fiber from "effect/Fiber"
import type { RunHandle } from "../runHandle.ts"

export type AnyFiber = Fiber.Fiber<unknown, unknown>

/** How much a worker has in hand, and has done in this run. */
export interface Load {
  /** Handlers. The other numbers count messages, or scheduled calls. */
  readonly running: number
  readonly waitingForKey: number
  /** Taken, with a handler that has not begun. */
  readonly held: number
  readonly handled: number
  readonly failed: number
}

export interface View {
  load(): Load
}

/** The worker of each run that has one. */
export const views: WeakMap<RunHandle, View> = new WeakMap()
