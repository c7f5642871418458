/**
 * The colour of each phase, state and availability. The style sheet has a rule for each tone.
 */
import type { Availability, Phase, State } from "../src/Lifecycle.ts"

export type Tone = "plain" | "good" | "busy" | "warn" | "bad"

export const tones: Readonly<Record<Phase | State | Availability | "standby" | "failing", Tone>> = {
  standby: "plain",
  idle: "plain",
  stopped: "plain",
  running: "good",
  available: "good",
  starting: "busy",
  paused: "busy",
  degraded: "warn",
  restarting: "warn",
  stopping: "warn",
  warning: "warn",
  draining: "warn",
  unavailable: "bad",
  failing: "bad",
  gone: "bad",
  failed: "bad",
  abandoned: "bad",
  forcing: "bad"
}
