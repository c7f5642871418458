/**
 * A member's pause, and the gate that keeps a worker from taking work during it. Both outlast a run.
 *
 *     active <──> paused        by a hook that succeeds
 *     active <──> toPause       by a command that finds the member down; the hook is owed until it is ready
 *     paused <──> toResume      likewise
 */
import * as Effect from "effect/Effect"
import { Pulse } from "../../shared/flag.ts"

export type Toggle = "pause" | "resume"

type PauseState = "active" | "paused" | "toPause" | "toResume"

export class Pause {
  /** Fires when the gate may have opened or closed. */
  readonly changed: Pulse = new Pulse()
  private state: PauseState = "active"
  /** Nothing is taken while a hook runs, whichever it is. */
  private isInHook = false
  private quiet: Effect.Effect<unknown> = Effect.void

  /** Whether the last hook to succeed was `pause`. */
  get isPaused(): boolean {
    return this.state === "paused" || this.state === "toResume"
  }

  /** Whether `resume` has something to undo. */
  get isPausedOrToBe(): boolean {
    return this.state !== "active"
  }

  get isClosed(): boolean {
    return this.isInHook || this.state === "paused" || this.state === "toPause"
  }

  /** Leaves the command for when the member is next ready. */
  owe(command: Toggle): void {
    if (this.isPaused) this.moveTo(command === "pause" ? "paused" : "toResume")
    else this.moveTo(command === "pause" ? "toPause" : "active")
  }

  /** Gives the command that was left for now. Its hook is to begin at once, so the gate does not open in between. */
  takeOwed(): Toggle | undefined {
    if (this.state !== "toPause" && this.state !== "toResume") return undefined
    const command = this.state === "toPause" ? "pause" : "resume"
    this.isInHook = true
    this.moveTo(command === "pause" ? "active" : "paused")
    return command
  }

  /** Closes the gate, and gives what the hook must wait for. */
  beginHook(command: Toggle): Effect.Effect<unknown> {
    this.isInHook = true
    this.changed.fire()
    return command === "pause" ? this.quiet : Effect.void
  }

  hookSucceeded(command: Toggle): void {
    this.moveTo(command === "pause" ? "paused" : "active")
  }

  /** Also called as the member starts again, since a hook that its stop cut short has left the gate closed. */
  endHook(): void {
    this.isInHook = false
    this.changed.fire()
  }

  pauseAwaits(quiet: Effect.Effect<unknown>): void {
    this.quiet = quiet
  }

  private moveTo(state: PauseState): void {
    this.state = state
    this.changed.fire()
  }
}
