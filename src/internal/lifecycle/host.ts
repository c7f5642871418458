/**
 * The seam between applications and whatever runs them, such as `Signals.runMain`.
 */
import * as Context from "effect/Context"
import type { AnyCause } from "../shared/causes.ts"
import type { Reason } from "./model.ts"

/** An application, as its host sees it. */
export interface Hosted {
  /** Defined once the stop has begun. */
  readonly reason: Reason | undefined
  /** Called within `Host.starting`, it keeps everything from being built. */
  requestStop(reason: Reason): void
  /** Cuts the current phase of the stop short. */
  skipPhase(): void
  /** Stops it because of an error that nothing has caught. */
  failUncaught(error: unknown): void
}

/** How an application ended, as far as the exit code depends on it. */
export interface Outcome {
  /** Whether anything was forced or abandoned. */
  readonly forced: boolean
  /** The errors that no caller gets, which are those of a `Lifecycle.layer` that had started. They have been logged. */
  readonly unreturned: AnyCause | undefined
}

export type Form = "run" | "use" | "layer"

/** How an application was called. */
export interface Call {
  readonly form: Form
  /** True for a `use` or `layer` in an uninterruptible region, as in a finalizer. */
  readonly isCleanup: boolean
  /** The id of the fiber that gets its result. */
  readonly fiberId: number
}

export interface Host {
  /** The host of the applications inside this one's. */
  readonly nested: Host
  /** Before anything is built. */
  starting(application: Hosted, call: Call): void
  /** Its caller is leaving, and is about to ask for the stop. */
  leaving(application: Hosted): void
  /** Once for each application, before its caller resumes. */
  stopped(application: Hosted, outcome: Outcome): void
}

export const CurrentHost = Context.Reference<Host | undefined>("effect-ensemble/CurrentHost", {
  defaultValue: () => undefined
})
