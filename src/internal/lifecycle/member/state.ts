/**
 * Every way in which a member changes state. Nothing outside this file writes these fields.
 *
 *     idle ──> starting ──> running ──> stopping ──> stopped, failed or abandoned
 *               ^    │         │           │
 *               │    v         v           │  its group restarts it
 *               └─── restarting <──────────┘
 *
 * A member can be stopped from any stage, and an actor can be started again from the last three. A pause is a machine of
 * its own, in `pause.ts`.
 */
import type { Availability, Command, State } from "../model.ts"

export type Stage = Exclude<State, "paused">

export class MemberState {
  #stage: Stage = "idle"
  #scope: "open" | "closing" | "closed" = "open"
  #availability: Availability = "available"
  #countsForReadiness = false
  #command: Command | undefined
  #isOnStandby = false
  #nextRunAt: number | undefined

  /** Whether it was made while the application was at work. Such members come and go. */
  readonly isLate: boolean

  constructor(isLate: boolean) {
    this.isLate = isLate
  }

  get stage(): Stage {
    return this.#stage
  }

  /** The Scope that it lives in. Once that is closing, it does not start. */
  get scope(): "open" | "closing" | "closed" {
    return this.#scope
  }

  /** What it says of itself while it runs or waits for its next run. */
  get availability(): Availability {
    return this.#availability
  }

  /** False while it is not meant to run, or is a late member that comes or goes. */
  get countsForReadiness(): boolean {
    return this.#countsForReadiness
  }

  /** The command that it is busy with. */
  get command(): Command | undefined {
    return this.#command
  }

  get isOnStandby(): boolean {
    return this.#isOnStandby
  }

  get nextRunAt(): number | undefined {
    return this.#nextRunAt
  }

  // The stage.

  activate(): void {
    this.#stage = "starting"
    this.#countsForReadiness ||= !this.isLate
  }

  beginRun(): void {
    this.#stage = "starting"
    this.#availability = "available"
    this.#isOnStandby = false
  }

  /** It waits for its exclusive slot, which counts as running. False if it already does. */
  standBy(): boolean {
    if (this.#isOnStandby) return false
    this.#stage = "running"
    this.#availability = "available"
    return (this.#countsForReadiness = this.#isOnStandby = true)
  }

  /** False if it was not starting. */
  becomeReady(): boolean {
    if (this.#stage !== "starting") return false
    this.#stage = "running"
    this.#countsForReadiness = true
    return true
  }

  /** An actor that returns and runs again is doing its job, so it stays available. */
  awaitRestart(after: "success" | "failure"): void {
    this.#stage = "restarting"
    this.#availability = after === "success" ? "available" : "unavailable"
  }

  /** It was stopped while it was down, waiting for its group to restart it. */
  cancelRestart(): void {
    if (this.#stage === "restarting") this.#stage = "stopped"
  }

  beginStop(): void {
    this.#stage = "stopping"
    if (this.isLate) this.#countsForReadiness = false
  }

  /** It has come to its end by itself, and only its finalizers remain. An end that is ignored leaves the service ready. */
  conclude({ isIgnored }: { readonly isIgnored: boolean }): void {
    this.#stage = "stopping"
    this.#countsForReadiness = !isIgnored
  }

  abandon(): void {
    this.#stage = "abandoned"
  }

  /** What was abandoned stays so, even if it ends later. */
  end(as: "restarting" | "stopped" | "failed"): void {
    if (this.#stage !== "abandoned") this.#stage = as
    this.#isOnStandby = false
  }

  // Its Scope.

  beginClosingScope({ isRunning }: { readonly isRunning: boolean }): void {
    if (this.#scope === "open") this.#scope = "closing"
    if (isRunning) this.#countsForReadiness = false
  }

  closeScope(): void {
    this.#scope = "closed"
  }

  // What it does within a stage.

  /** Its group starts without it. */
  leaveOut(): void {
    this.#countsForReadiness = false
  }

  /** From a check, or as a run fails. */
  setAvailability(availability: Availability): void {
    this.#availability = availability
  }

  setNextRunAt(at: number | undefined): void {
    this.#nextRunAt = at
  }

  beginCommand(command: Command): void {
    this.#command = command
  }

  endCommand(command: Command): void {
    if (this.#command === command) this.#command = undefined
  }
}
