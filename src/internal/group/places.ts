/**
 * What a stack says of a fiber that waits in a group.
 */
import { DescribeWait, type Place } from "../stacks/place.ts"

type Wanted = "the tasks of" | "a task of" | "the order of a key in" | "a slot in" | "room in" | "an outcome of"

class GroupPlace implements Place {
  private readonly wanted: Wanted | (() => Wanted)
  private readonly path: string

  constructor(wanted: Wanted | (() => Wanted), path: string) {
    this.wanted = wanted
    this.path = path
  }

  [DescribeWait](): string {
    const { path, wanted } = this
    return `${typeof wanted === "string" ? wanted : wanted()} ${path === "" ? "a group" : `the group "${path}"`}`
  }
}

/** The options of `Effect.callback` for such a wait. A function is for one whose reason changes while it lasts. */
export const waitingFor = (wanted: Wanted | (() => Wanted), path: string): { readonly blockedOn: Place } => ({
  blockedOn: new GroupPlace(wanted, path)
})
