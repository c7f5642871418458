/**
 * The public types of Signals.
 */
import type * as Exit from "effect/Exit"

/** The name of a signal, such as `"SIGTERM"`. */
export type Signal = `SIG${string}`

/** The signals that begin the stop, each with the label that the Report's reason then has. */
export type SignalMap = { readonly [signal: Signal]: string | undefined }

/** How a program ended. */
export interface Ending {
  /**
   * `undefined` if a second signal abandoned the program. If an application in `Lifecycle.layer` has failed and the
   * program has not, it is that failure.
   */
  readonly exit: Exit.Exit<unknown, unknown> | undefined
  /** The first signal that asked for a stop. */
  readonly signal: Signal | undefined
  /** Whether a Lifecycle had to force or abandon anything. */
  readonly forced: boolean
  /** Whether an uncaught exception or rejection occurred. */
  readonly uncaught: boolean
}

/** The options of `Signals.runMain`. */
export interface Options {
  /** Replaces SIGINT, SIGTERM, SIGHUP and SIGQUIT, whose labels are their names. `{}` listens to none. */
  readonly signals?: SignalMap | undefined
  /** Picks the exit code. Where it gives `undefined`, the usual one applies. */
  readonly exitCode?: ((ending: Ending) => number | undefined) | undefined
  /** Whether an uncaught exception or rejection begins an orderly stop that exits 1. Default: `true`. */
  readonly uncaught?: boolean | undefined
  /** `true` keeps a failure of the program from being logged. */
  readonly disableErrorReporting?: boolean | undefined
}
