/**
 * The errors of a group, and how they read.
 */
import * as Cause from "effect/Cause"
import * as Data from "effect/Data"
import * as Duration from "effect/Duration"
import * as Formatter from "effect/Formatter"
import { oneLine } from "../shared/path.ts"
import type * as Group from "./types.ts"

/**
 * The failure of a group in collect mode. Its message lists the first five tasks that failed, and counts the rest.
 *
 * **Details**
 *
 * `failures` is in input order. For a task that died, `error` is its defect. The group then raises that defect beside
 * this error, so only a handler of the whole Cause can meet such an entry.
 */
export class GroupError<out E = unknown> extends Data.TaggedError("GroupError")<{
  readonly message: string
  readonly failures: ReadonlyArray<Group.Failure<E> & { readonly error: E }>
  readonly report: Group.Report<unknown, E>
}> {}

/** A handle was given a task after it had been sealed, had stopped, or its Scope had closed. */
export class GroupClosedError extends Data.TaggedError("GroupClosedError")<{
  readonly message: string
}> {}

export const describeGroup = (path: string): string => (path === "" ? "The group" : `Group ${oneLine(path)}`)

export const timeoutError = (what: string, millis: number): Cause.TimeoutError =>
  new Cause.TimeoutError(`${what} timed out after ${Duration.format(Duration.millis(millis))}`)

const listed = 5

/** A tagged error often has no message, and says what happened in its fields. */
const describe = (error: unknown): string => {
  if (typeof error === "string") return error
  if (!(error instanceof Error)) return Formatter.format(error)
  if (error.message !== "") return `${error.name}: ${error.message}`
  const fields = Object.entries(error).filter(([key]) => key !== "_tag")
  return fields.length === 0 ? error.name : `${error.name} ${Formatter.format(Object.fromEntries(fields))}`
}

/** `tasks` are the report's failures, in its order. `count` includes those that were not kept. */
export const groupError = (
  path: string,
  tasks: ReadonlyArray<{ label(groupPath: string): string }>,
  count: number,
  report: Group.Report<unknown, unknown>
): GroupError => {
  const failures = report.failures.map((failure) => ({ ...failure, error: Cause.squash(failure.cause) }))
  const lines = tasks
    .slice(0, listed)
    .map((task, at) => `  ${task.label(path)}: ${describe(failures[at].error).replaceAll("\n", "\n    ")}`)
  if (count > lines.length) lines.push(`  and ${count - lines.length} more`)
  const heading = `${count} ${count === 1 ? "task" : "tasks"}${path === "" ? "" : ` of ${path}`} failed`
  return new GroupError({ message: [heading, ...lines].join("\n"), failures, report })
}
