/**
 * Carries out one command on one member.
 */
import * as Effect from "effect/Effect"
import type { Command } from "../../Lifecycle.ts"
import { failed, isPossible, type Outcome, refusal, settledAtOnce, timedOut, wrongState } from "./eligibility.ts"
import { commandError } from "./errors.ts"
import { Flag, wait } from "../shared/flag.ts"
import type { Member } from "./member.ts"
import { toggle } from "./pausing.ts"
import type { Tenure } from "./tenure.ts"

/** Waits until a member that has been started is ready. */
export const awaitReady = (command: Command | "spawn", member: Member, tenure: Tenure, millis?: number): Outcome =>
  Effect.flatMap(wait([tenure.ready, tenure.over], millis), (inTime) => {
    if (!inTime) return timedOut(command, member)
    if (tenure.ready.isSet) return Effect.void
    if (tenure.startFailure !== undefined) return failed(command, member, tenure.startFailure)
    const reason = member.application.reason === undefined ? "WrongState" : "ShuttingDown"
    return Effect.fail(commandError(command, member.path, reason, "it was stopped before it was ready"))
  })

const stop = (command: Command, member: Member, millis: number): Outcome => {
  const wasActive = member.isActive
  const tenure = member.stop({ _tag: "Requested", label: command })
  if (!wasActive) return Effect.void
  return Effect.flatMap(wait([tenure!.over], millis), (inTime) => {
    if (!inTime) return timedOut(command, member)
    return tenure!.problem === undefined ? Effect.void : failed(command, member, tenure!.problem)
  })
}

/** The new run follows the old one whenever that ends, even if the command has timed out by then. */
const restart = (member: Member, millis: number): Outcome => {
  const { application } = member
  const deadline = application.now() + millis
  const stopped = new Flag()
  let next: Tenure | undefined
  const startAgain = (): void => {
    member.busy = undefined
    if (application.reason === undefined && isPossible(member, "start")) next = member.start!()
    stopped.set()
  }
  member.busy = "restart"
  const wasActive = member.isActive
  const tenure = member.stop({ _tag: "Requested", label: "restart" })
  if (tenure === undefined) startAgain()
  // On a fresh stack, since the new run may ask for a restart at once.
  else tenure.over.on(() => application.fork(Effect.yieldNow).done.on(startAgain))
  return Effect.flatMap(wait([stopped], millis), (inTime) => {
    if (!inTime) return timedOut("restart", member)
    if (next === undefined) return Effect.fail(refusal(member, "restart") ?? wrongState(member, "restart"))
    const ready = awaitReady("restart", member, next, deadline - application.now())
    const problem = wasActive ? tenure!.problem : undefined
    return problem === undefined ? ready : Effect.andThen(ready, failed("restart", member, problem))
  })
}

export const execute = (command: Command, member: Member, timeout?: number): Outcome =>
  Effect.uninterruptibleMask((restore) =>
    Effect.suspend(() => {
      const outcome = settledAtOnce(command, member)
      if (outcome !== undefined) return outcome
      switch (command) {
        case "start":
          return restore(awaitReady(command, member, member.start!(), timeout))
        case "stop":
          return restore(stop(command, member, timeout ?? Infinity))
        case "restart":
          return restore(restart(member, timeout ?? Infinity))
        default:
          return toggle(command, member, timeout)
      }
    })
  )
