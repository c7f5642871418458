/**
 * Counts what a worker's Queue still holds.
 */
import * as Cause from "effect/Cause"
import * as Queue from "effect/Queue"
import type { Definition } from "../definition.ts"

/** For each Queue, so that of several workers the last to stop has the last word. */
const lastSeen = new WeakMap<object, number>()

/** `Queue.shutdown` throws the messages away, and a Layer may do that after the worker has stopped. */
const sizeOf = (queue: Queue.Dequeue<unknown, unknown>): number => {
  const { state } = queue
  if (state._tag !== "Done" || !Cause.hasInterrupts(state.exit.cause)) lastSeen.set(queue, Queue.sizeUnsafe(queue))
  return lastSeen.get(queue) ?? 0
}

export const backlogOf = (take: unknown): Definition["backlog"] =>
  Queue.isDequeue(take) ? { source: take, size: () => sizeOf(take) } : undefined
