/**
 * Leads from a fiber to the groups that it has opened, for those who report where work is stuck. It costs nothing for
 * each task.
 */
import type { AnyFiber } from "./engine/task.ts"

export interface OpenGroup {
  readonly path: string
  /** The fibers of its running tasks, its body, its source and its callbacks. */
  fibers(): Array<AnyFiber>
}

const opened = new WeakMap<AnyFiber, Set<OpenGroup>>()

/** The groups that `fiber` has run, streamed, made or is joining, and that are not over. */
export const groupsOf = (fiber: AnyFiber): ReadonlyArray<OpenGroup> => Array.from(opened.get(fiber) ?? [])

/** Gives the function that undoes it. */
export const register = (fiber: AnyFiber, group: OpenGroup): (() => void) => {
  const groups = opened.get(fiber) ?? new Set()
  if (groups.has(group)) return () => {}
  opened.set(fiber, groups.add(group))
  return () => void groups.delete(group)
}
