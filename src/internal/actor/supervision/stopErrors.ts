/**
 * The errors that a run raises once it has been asked to stop.
 */
import * as Cause from "effect/Cause"
import type { Member } from "../../lifecycle/member/member.ts"
import { type AnyCause, errorsIn } from "../../shared/causes.ts"

export class StopErrors {
  #unexpected: AnyCause | undefined
  private readonly seen = new Set<unknown>()
  private readonly actor: Member & { expectsOnStop(error: unknown): boolean }
  private readonly origin: () => string | undefined

  /** `origin` gives the path of the actor where they began, if that is another one. */
  constructor(actor: StopErrors["actor"], origin: () => string | undefined) {
    this.actor = actor
    this.origin = origin
  }

  get unexpected(): AnyCause | undefined {
    return this.#unexpected
  }

  /** Errors that `expectedOnStop` picks are warnings, and the others are problems. Each counts once. */
  add(cause: AnyCause): void {
    const news = errorsIn(cause, (error) => this.seen.size < this.seen.add(error).size)
    const errors = news && this.withoutExpected(news)
    if (errors === undefined) return
    this.#unexpected = Cause.combine(this.#unexpected ?? Cause.empty, errors)
    this.actor.failed(errors, this.origin())
  }

  private withoutExpected(cause: AnyCause): AnyCause | undefined {
    try {
      const expected = cause.reasons.flatMap((reason) =>
        reason._tag === "Fail" && this.actor.expectsOnStop(reason.error) ? [reason.error] : []
      )
      for (const error of expected) this.actor.note(error)
      return errorsIn(cause, (error) => !expected.includes(error))
    } catch (defect) {
      return Cause.combine(cause, Cause.die(defect))
    }
  }
}
