/**
 * Lets a stack say in which throttle, group or key order a fiber waits. Such a wait passes its place to Effect:
 * `Effect.callback(register, { blockedOn: place })`.
 */
import { hasProperty } from "effect/Predicate"

export const DescribeWait: unique symbol = Symbol.for("effect-ensemble/DescribeWait")

export interface Place {
  /** What follows "waiting for", such as `the throttle "llm"`. It names no key. Unset while there is nothing to tell. */
  [DescribeWait](): string | undefined
}

export const isPlace = (value: unknown): value is Place => hasProperty(value, DescribeWait)
