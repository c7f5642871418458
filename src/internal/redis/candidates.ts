/**
 * Chooses the waiting calls that an exchange asks about, so that keys which Redis keeps refusing crowd out no others.
 */
import type { Call } from "../throttle/call.ts"
import type { Key } from "../throttle/queue/key.ts"
import type { Turns } from "../throttle/queue/turns.ts"

/** The most calls that one exchange asks about. */
export const asksPerExchange = 64

export class Candidates {
  private readonly turns: Turns
  /** The keys whose own limits have refused all that was asked lately. The others are asked about before these. */
  private readonly refusedKeys = new Set<Key<Call>>()
  /** Since when no answer has shown the waiting calls to be held back by a limit. */
  private undecidedSince = Infinity

  constructor(turns: Turns) {
    this.turns = turns
  }

  next(now: number): Array<Call> {
    const calls = this.turns.upcoming(asksPerExchange, now, this.refusedKeys)
    if (calls.length > 0 || this.refusedKeys.size === 0) return calls
    this.refusedKeys.clear()
    return this.next(now)
  }

  /** Notes an answer after which some call waits though no limit is known to hold it. Gives how long that has lasted. */
  undecided(asked: ReadonlyArray<{ readonly call: Call }>, waits: ReadonlyArray<number>, now: number): number {
    if (waits.some((wait) => wait <= 0)) this.refusedKeys.clear()
    else for (const index of waits.keys()) this.refusedKeys.add(asked[index].call.key)
    this.undecidedSince = Math.min(this.undecidedSince, now)
    return now - this.undecidedSince
  }

  /** For when every call that still waits is held by a limit, or has failed. */
  decided(): void {
    this.refusedKeys.clear()
    this.undecidedSince = Infinity
  }
}
