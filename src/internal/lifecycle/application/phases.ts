/**
 * The order of the phases, and the words for why a stop began.
 */
import { oneLine } from "../../shared/path.ts"
import type { Phase, Reason } from "../model.ts"

export const phases: ReadonlyArray<Phase> = ["starting", "running", "warning", "draining", "forcing", "stopped"]

export const describeReason = (reason: Reason): string => {
  switch (reason._tag) {
    case "Signal":
      return `received ${reason.signal}`
    case "Requested":
      return reason.label === undefined ? "requested" : `requested (${oneLine(reason.label)})`
    case "Ended":
      return `${reason.path ?? "the work"} has ended`
    case "Failed":
      return `${reason.path ?? "the application"} has failed`
    case "Interrupted":
      return "interrupted"
  }
}
