/**
 * The exit code for each way in which a program ends.
 */
import * as Cause from "effect/Cause"
import * as Runtime from "effect/Runtime"
import { constants } from "node:os"
import type { Ending } from "./model.ts"

export const exitCodeOf = ({ exit, forced, signal, uncaught }: Ending): number => {
  if (uncaught) return 1
  if (exit?._tag === "Failure" && !Cause.hasInterruptsOnly(exit.cause)) {
    return Runtime.getErrorExitCode(Cause.squash(exit.cause))
  }
  if (forced || exit === undefined) return 1
  if (exit._tag === "Success") return 0
  return signal === undefined ? 130 : 128 + constants.signals[signal as NodeJS.Signals]
}
