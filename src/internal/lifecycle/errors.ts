/**
 * The errors of a Lifecycle and its members.
 */
import * as Cause from "effect/Cause"
import * as Data from "effect/Data"
import type { Command, Problem, Report } from "./model.ts"
import { describe } from "../shared/causes.ts"
import { withLines } from "../stacks/text.ts"

const shownInFull = 10

export const noMember = "Something that is no member"

export const describeProblem = ({ cause, kind, path }: Problem): string => {
  if (kind !== "failed") return (cause.reasons[0] as Cause.Fail<Error>).error.message
  return `${path ?? noMember} failed: ${describe(cause)}`
}

/** A problem with work that took too long. `where` has the lines of its stacks. */
export const timeoutProblem = (
  path: string | undefined,
  kind: "forced" | "abandoned",
  subject: string,
  where: ReadonlyArray<string>
): Problem => {
  const outcome = kind === "forced" ? "was interrupted" : "was abandoned"
  const message = withLines(`${subject} did not end in time, and ${outcome}`, where)
  return { path, kind, cause: Cause.fail(new Cause.TimeoutError(message)) }
}

/** All that went wrong in a stop, apart from the error that began it. */
export class ShutdownError extends Data.TaggedError("ShutdownError")<{
  readonly report: Report
  /** In the order in which they happened. */
  readonly problems: ReadonlyArray<Problem>
}> {
  override get message(): string {
    const lines = this.problems.slice(0, shownInFull).flatMap((problem) => describeProblem(problem).split("\n"))
    if (this.problems.length > shownInFull) lines.push(`and ${this.problems.length - shownInFull} more`)
    return ["The stop was not clean:", ...lines].join("\n  ")
  }
}

/** It has no stack, which would only show the inside of this package. Each problem has its own. */
export const shutdownError = (report: Report, problems: ReadonlyArray<Problem>): ShutdownError => {
  const error = new ShutdownError({ report, problems })
  error.stack = `${error.name}: ${error.message}`
  return error
}

/** A command that a member could not carry out, or a refused `Actor.spawn`. The message says what is possible. */
export class CommandError extends Data.TaggedError("CommandError")<{
  readonly reason: "NotFound" | "Duplicate" | "WrongState" | "Busy" | "ShuttingDown" | "TimedOut" | "Failed"
  readonly command: Command | "spawn"
  readonly path: string
  readonly message: string
  /** With the reason `"Failed"`: the member's own error. */
  readonly cause?: unknown
}> {}

/** What a command came to for one member. */
export interface CommandResult {
  readonly path: string
  /** `undefined` if it was carried out. */
  readonly error: CommandError | undefined
  /** The side errors that the member raised meanwhile. */
  readonly warnings: ReadonlyArray<unknown>
}

export const commandError = (
  command: Command | "spawn",
  path: string,
  reason: CommandError["reason"],
  why: string,
  cause?: unknown
): CommandError =>
  new CommandError({
    reason,
    command,
    path,
    message: `Cannot ${command} "${path}": ${why}`,
    ...(cause === undefined ? {} : { cause })
  })

/** An actor returned before it was ready, or returned at all under `onSuccess: "fail"`. */
export class UnexpectedEndError extends Data.TaggedError("UnexpectedEndError")<{
  readonly path: string
  readonly message: string
}> {}
