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

export interface Host {
  /** Before anything is built. `isCleanup` is true for a `use` or `layer` in an uninterruptible region, as in a finalizer. */
  starting(application: Hosted, how: { readonly form: Form; readonly isCleanup: boolean }): void
  /** Its caller is leaving, and is about to ask for the stop. */
  leaving(application: Hosted): void
  /** Once for each application, before its caller resumes. */
  stopped(application: Hosted, outcome: Outcome): void
}

/** Inside an application there is none, so a nested one is left alone. */
export const CurrentHost = Context.Reference<Host | undefined>("effect-ensemble/CurrentHost", {
  defaultValue: () => undefined
})
