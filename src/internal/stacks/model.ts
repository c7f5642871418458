/**
 * The data that `Lifecycle.stacks` gives out, and whose it is.
 */
import type * as Context from "effect/Context"

/** Where some fibers of one member wait. */
export interface Stack {
  /** `undefined` for what is not a member, such as a plain Layer or the effect of `Lifecycle.use`. */
  readonly path: string | undefined
  /** How many fibers wait there. */
  readonly count: number
  /**
   * The innermost first, each like `sendInvoice (src/invoices.ts:41)`. A wait in a throttle, a group or a key order
   * comes before them, like `waiting for the throttle "llm"`.
   */
  readonly frames: ReadonlyArray<string>
}

/** A member, or the application for whatever belongs to no member. */
export interface Owner {
  readonly path?: string
  /** What its fibers start with. */
  readonly context: Context.Context<never>
}

export type Merged = Omit<Stack, "path">

export const waitingFor = "waiting for "
