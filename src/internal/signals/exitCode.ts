/**
 * The exit code for each way in which a program ends.
 */
import * as Cause from "effect/Cause"
import * as Exit from "effect/Exit"
import * as Runtime from "effect/Runtime"
import type { Reason } from "../lifecycle/model.ts"
import { errorsOf } from "../shared/causes.ts"
import type { Ending, Signal } from "./model.ts"
import type { Stops } from "./stops.ts"

export const signalOf = (request: Reason | undefined): Signal | undefined =>
  request?._tag === "Signal" ? (request.signal as Signal) : undefined

/** The failure of a `Lifecycle.layer` stands for the program's own, unless that has one or was abandoned. */
export const endingOf = (exit: Ending["exit"], stops: Stops, uncaught: boolean): Ending => ({
  exit: exit && stops.unreturned && errorsOf(exit) === undefined ? Exit.failCause(stops.unreturned) : exit,
  signal: signalOf(stops.request),
  forced: stops.hasForced,
  uncaught
})

/** As a shell reports a process that the signal has killed. With no signal, or no number for it, as for Ctrl+C. */
export const cutShortBy = (signal: Signal | undefined): number => {
  // An import of `node:os` would keep the package's root out of a browser's bundle.
  const numbers: Partial<Record<Signal, number>> = process.getBuiltinModule("node:os").constants.signals
  return 128 + (numbers[signal ?? "SIGINT"] ?? 2)
}

export const exitCodeOf = ({ exit, forced, signal, uncaught }: Ending): number => {
  if (uncaught) return 1
  if (exit?._tag === "Failure" && !Cause.hasInterruptsOnly(exit.cause)) {
    return Runtime.getErrorExitCode(Cause.squash(exit.cause))
  }
  if (forced || exit === undefined) return 1
  return exit._tag === "Success" ? 0 : cutShortBy(signal)
}
