/**
 * A fiber whose result does not matter to the code that holds it.
 */
import type * as Fiber from "effect/Fiber"

export type AnyFiber = Fiber.Fiber<unknown, unknown>
