/**
 * What an actor answers to: the application, or one run of its group.
 */
import type { Flag } from "../../shared/flag.ts"
import type { Outcome } from "./policy.ts"

/** How an actor's end reaches its group or application. */
export interface Escalation {
  /** The actor where it began. */
  readonly path: string
  readonly outcome: Outcome
}

export interface Owner<Actor> {
  /** Once it is set, none of its actors restarts. */
  readonly closing?: Flag
  /** Who carries out a restart: the actor itself, or the owner, which restarts others with it; or nobody. */
  claimRestart?(actor: Actor, delay: number): "actor" | "owner" | "refused"
  /** The actor has ended by itself, and will not restart. With an escalation, that ends the owner. */
  ended(actor: Actor, escalation: Escalation | undefined): void
}
