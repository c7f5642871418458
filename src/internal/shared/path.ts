/**
 * The dot-joined path that names a task or a member.
 */
import * as Context from "effect/Context"

/** The path of the innermost named task, group or member. It is empty outside of all. */
export const CurrentPath: Context.Reference<string> = Context.Reference<string>("effect-ensemble/CurrentPath", {
  defaultValue: () => ""
})

export const join = (parent: string, name: string): string => (parent === "" ? name : `${parent}.${name}`)
