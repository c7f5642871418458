/**
 * Chooses the waiting calls that an exchange asks about, so that keys which Redis keeps refusing crowd out no others.
 */
import type { Call } from "../throttle/call.ts"
import type { Key } from "../throttle/queue/key.ts"
import type { Turns } from "../throttle/queue/turns.ts"

/** The calls that one exchange asks about. */
export const batch = 64

export class Candidates {
  private readonly turns: Turns
  /** The keys whose own limits have refused all that was asked lately. The others are asked about before these. */
  private readonly passed = new Set<Key<Call>>()
  /** Since when no answer has shown the waiting calls to be held back by a limit. */
  private undecidedSince = Infinity

  constructor(turns: Turns) {
    this.turns = turns
  }

  next(now: number): Array<Call> {
    const calls = this.turns.upcoming(batch, now, this.passed)
    if (calls.length > 0 || this.passed.size === 0) return calls
    this.passed.clear()
    return this.next(now)
  }

  /** For an answer that leaves calls which no limit is known to hold. It gives the time for which that has been so. */
  undecided(asked: ReadonlyArray<{ readonly call: Call }>, verdicts: ReadonlyArray<number>, now: number): number {
    if (verdicts.some((wait) => wait <= 0)) this.passed.clear()
    else for (const index of verdicts.keys()) this.passed.add(asked[index].call.key)
    this.undecidedSince = Math.min(this.undecidedSince, now)
    return now - this.undecidedSince
  }

  /** For when every call that still waits is held by a limit, or has failed. */
  decided(): void {
    this.passed.clear()
    this.undecidedSince = Infinity
  }
}
