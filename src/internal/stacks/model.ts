/**
 * The data that `Lifecycle.stacks` gives out.
 */

/** Where some fibers of one member wait. */
export interface Stack {
  /** `undefined` for what is no member, such as a plain Layer or the effect of `Lifecycle.use`. */
  readonly path: string | undefined
  /** How many fibers wait there. */
  readonly count: number
  /**
   * The innermost first, each like `sendInvoice (src/invoices.ts:41)`. A wait in a throttle, a group or a key order
   * comes before them, like `waiting for the throttle "llm"`.
   */
  readonly frames: ReadonlyArray<string>
}

export type Merged = Omit<Stack, "path">

export const waitingFor = "waiting for "
