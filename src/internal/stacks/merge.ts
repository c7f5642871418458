/**
 * Makes the stacks of one owner from what was seen of its fibers.
 */
import { framesOf, maxDepth, type Sighting } from "./frames.ts"
import type { Merged } from "./model.ts"
import type { AnyFiber } from "./tracker.ts"

/**
 * A fiber that another waits for goes on with that one's frames, as if it had been called, and stands in for it. Fibers
 * with no frame of their own, such as timers, are left out. The commonest stack comes first.
 */
export const mergeStacks = (
  sightings: ReadonlyMap<AnyFiber, Sighting>,
  waiters: ReadonlyMap<AnyFiber, AnyFiber>
): Array<Merged> => {
  const known = new Map<Sighting, ReadonlyArray<string>>()
  const ownFrames = (fiber: AnyFiber): ReadonlyArray<string> => {
    const sighting = sightings.get(fiber)
    if (sighting === undefined) return []
    if (!known.has(sighting)) known.set(sighting, framesOf(sighting))
    return known.get(sighting)!
  }

  // A waiter is older than what it waits for, so its stack is ready by then.
  const whole = new Map<AnyFiber, ReadonlyArray<string>>()
  const oldestFirst = [...sightings.keys()].sort((a, b) => a.id - b.id)
  for (const fiber of oldestFirst) {
    const waiter = waiters.get(fiber)
    whole.set(fiber, [...ownFrames(fiber), ...((waiter && whole.get(waiter)) ?? [])].slice(0, maxDepth))
  }

  const represented = new Set<AnyFiber | undefined>()
  const stacks = new Map<string, Merged>()
  for (const fiber of oldestFirst.toReversed()) {
    const isShown = !represented.has(fiber) && ownFrames(fiber).length > 0
    if (isShown || represented.has(fiber)) represented.add(waiters.get(fiber))
    if (!isShown) continue
    const frames = whole.get(fiber)!
    const key = frames.join("\n")
    stacks.set(key, { count: (stacks.get(key)?.count ?? 0) + 1, frames })
  }
  return [...stacks.values()].reverse().sort((a, b) => b.count - a.count)
}
