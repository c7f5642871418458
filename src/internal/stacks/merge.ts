/**
 * Makes the stacks of one owner from what was seen of its fibers.
 */
import type { AnyFiber } from "../shared/fiber.ts"
import { framesOf, maxDepth, type Sighting } from "./frames.ts"
import type { Merged } from "./model.ts"

/** A stack, and those that go on from it. Fibers that share a Sighting share one, so its text is made once. */
class Branch {
  readonly frames: ReadonlyArray<string>
  readonly hasOwnFrames: boolean
  private readonly inner = new Map<Sighting, Branch>()

  constructor(own: ReadonlyArray<string>, outer: ReadonlyArray<string>) {
    this.frames = [...own, ...outer].slice(0, maxDepth)
    this.hasOwnFrames = own.length > 0
  }

  extendedBy(sighting: Sighting): Branch {
    if (!this.inner.has(sighting)) this.inner.set(sighting, new Branch(framesOf(sighting), this.frames))
    return this.inner.get(sighting)!
  }
}

/**
 * A fiber that another waits for goes on with that one's frames, as if it had been called, and stands in for it. Fibers
 * with no frame of their own, such as timers, are left out. The commonest stack comes first.
 *
 * `sightings` has the oldest fiber first, and so each waiter before what it waits for.
 */
export const mergeStacks = (
  sightings: ReadonlyMap<AnyFiber, Sighting>,
  waiters: ReadonlyMap<AnyFiber, AnyFiber>
): Array<Merged> => {
  const root = new Branch([], [])
  const branches = new Map<AnyFiber | undefined, Branch>()
  sightings.forEach((sighting, fiber) =>
    branches.set(fiber, (branches.get(waiters.get(fiber)) ?? root).extendedBy(sighting))
  )

  const represented = new Set<AnyFiber | undefined>()
  const counts = new Map<Branch, number>()
  for (const fiber of [...sightings.keys()].reverse()) {
    const branch = branches.get(fiber)!
    const isRepresented = represented.has(fiber)
    if (isRepresented || branch.hasOwnFrames) represented.add(waiters.get(fiber))
    if (!isRepresented && branch.hasOwnFrames) counts.set(branch, (counts.get(branch) ?? 0) + 1)
  }

  const stacks = new Map<string, Merged>()
  for (const [{ frames }, count] of [...counts].reverse()) {
    const key = frames.join("\n")
    stacks.set(key, { count: count + (stacks.get(key)?.count ?? 0), frames })
  }
  return [...stacks.values()].sort((a, b) => b.count - a.count)
}
