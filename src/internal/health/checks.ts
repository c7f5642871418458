/**
 * Runs the members' checks for requests, however many there are, at most once in an interval.
 */
import * as Effect from "effect/Effect"
import type { Application, Member } from "../lifecycle/index.ts"
import { wait } from "../shared/flag.ts"

/**
 * Gives the wait for up-to-date checks, which the beginning of the stop cuts short.
 *
 * The interval is kept for each member. One for all would let a member that has just started pass unchecked.
 */
export const paceChecks = (application: Application, intervalMillis: number): Effect.Effect<void> => {
  const latest = new WeakMap<Member, { readonly at: number; readonly finished: Effect.Effect<void> }>()
  const stopping = application.reached.warning

  const checkOf = (member: Member, now: number): Effect.Effect<void> | undefined => {
    const last = latest.get(member)
    if (last !== undefined && now - last.at < intervalMillis) return last.finished
    const finished = member.check?.()
    if (finished !== undefined) latest.set(member, { at: now, finished })
    return finished
  }

  return Effect.suspend(() => {
    if (stopping.isSet) return Effect.void
    const now = application.now()
    const checks = [...application.members.values()].flatMap((member) => checkOf(member, now) ?? [])
    return Effect.raceFirst(Effect.all(checks, { discard: true }), Effect.asVoid(wait([stopping])))
  })
}
