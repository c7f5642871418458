/**
 * Keeps a consumer from taking. It belongs to the actor, so a pause outlasts a run.
 */
import * as Effect from "effect/Effect"
import { type Flag, Pulse, wait } from "../../shared/flag.ts"
import type { Toggle } from "../../lifecycle/member.ts"
import type { Work } from "../definition.ts"

export class Hold {
  isOn = false
  readonly changed: Pulse = new Pulse()
  /** Set when the take that is under way has ended. */
  taking: Flag | undefined

  private quiet: Effect.Effect<unknown> = Effect.void

  get isClosed(): boolean {
    return this.isOn
  }

  pauseAwaits(quiet: Effect.Effect<unknown>): void {
    this.quiet = quiet
  }

  set(isOn: boolean): void {
    this.isOn = isOn
    this.changed.fire()
  }

  /** The user's `hook` for the command, which runs while nothing is taken. The hold is still on after it. */
  around(command: Toggle, hook: Work): Work {
    const hold = Effect.suspend(() => {
      this.set(true)
      if (command === "resume") return Effect.void
      return this.taking === undefined ? this.quiet : wait([this.taking])
    })
    return Effect.andThen(hold, hook)
  }
}
